/* What gcc's unwinder needs of glibc and musl lacks. */

#define _GNU_SOURCE
#include <link.h>

/* The library has these itself, but under versions that musl's loader ignores. */
unsigned __cpu_model[4];
void __cpu_indicator_init(void) {}

struct found {
    unsigned long long flags;
    void *start, *end, *link_map, *unwind_tables;
};

static int look_in(struct dl_phdr_info *object, size_t size, void *data) {
    struct found *found = data;
    int holds_address = 0;
    for (const ElfW(Phdr) *part = object->dlpi_phdr; part < object->dlpi_phdr + object->dlpi_phnum; part++) {
        char *start = (char *)(object->dlpi_addr + part->p_vaddr);
        holds_address |= part->p_type == PT_LOAD && (size_t)((char *)found->start - start) < part->p_memsz;
        found->unwind_tables = part->p_type == PT_GNU_EH_FRAME ? start : found->unwind_tables;
    }
    return holds_address;
}

/* Where the unwind tables of an address are. */
int _dl_find_object(void *address, struct found *found) {
    *found = (struct found){.start = address};
    return dl_iterate_phdr(look_in, found) ? 0 : -1;
}
