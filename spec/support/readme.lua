-- The README's first example, which is the first thing that a user runs after an install.

local shell = require "spec.support.shell"

local source = shell.read "README.md":match "```lua\n(.-)```"

return {
    source = source,
    -- What it prints. The README shows a tab as a space.
    output = source:match "%-%-> ([^\n]*)":gsub(" ", "\t") .. "\n",
}
