//! Deferred promotion: a hit moves its node to the front of the LRU list one call late.
