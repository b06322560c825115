// Checks every access to global and shared memory. Compiled after scheduler.c, in the same unit.

enum ByteState { UNALLOCATED, UNINITIALISED, INITIALISED };
enum { PAGE = 512, SHARED_LIMIT = 49152, SEVERAL = 0xffff };

// The last write to a 4-byte word of global memory.
struct Writer {
    uint32_t launch, block, barriers;
    uint16_t thread, atomic;
};

// Who has made one kind of access to a byte of shared memory since the last barrier.
typedef struct {
    U barriers;
    uint32_t warp_syncs;
    uint16_t thread, warp;
} Visit;

U shared_size;
uint8_t shared_memory[SHARED_LIMIT] __attribute__((aligned(16)));
static Visit visits[SHARED_LIMIT][3];

static void clear_shared_memory(U size) {
    shared_size = size;
    memset(shared_memory, 0xff, size);  // NaN, or an index of -1
}

static int unordered(const Visit *visit, const Thread *thread) {
    if (visit->barriers != barriers_passed || visit->thread == thread->number) return 0;
    return visit->warp != thread->number / 32 || visit->warp_syncs == thread->warp_syncs;
}

void *shared_access(Thread *thread, U address, U size, int access) {
    address = (uint32_t)address;
    if (address + size > shared_size) fail(thread, "shared access out of bounds");
    if (address % size) fail(thread, "misaligned shared access");
    for (U byte = address; byte < address + size; byte += 4) {
        for (int other = READ; other <= ATOMIC; other++)
            if ((other != access || access == WRITE) && unordered(&visits[byte][other], thread))
                fail(thread, "race on shared memory");
        Visit *visit = &visits[byte][access];
        if (visit->barriers != barriers_passed) *visit = (Visit){barriers_passed, 0, thread->number, thread->number / 32};
        if (visit->thread != thread->number) visit->thread = SEVERAL;
        if (visit->warp != thread->number / 32) visit->warp = SEVERAL;
        visit->warp_syncs = thread->warp_syncs;
    }
    return shared_memory + address;
}

static void record_write(Thread *thread, U offset, int atomic) {
    Writer *last = settings.writers + offset / 4;
    if (last->launch == settings.launch && !(last->atomic && atomic)) {
        int same_phase = last->barriers == (uint32_t)barriers_passed;
        if (last->block != block_number || (same_phase && last->thread != thread->number))
            fail(thread, "write-write race on global memory");
    }
    *last = (Writer){settings.launch, block_number, barriers_passed, thread->number, atomic};
}

static void record_load(Thread *thread, U address, U size, int site) {
    if (settings.traced == settings.trace_capacity) fail(thread, "the trace of loads is full");
    settings.trace[settings.traced++] =
        (TracedLoad){settings.launch, block_number, barriers_passed, thread->number, site, address, size};
}

void *global_access(Thread *thread, U address, U size, int access, int generic, int site) {
    U offset = address - settings.base;
    if (offset >= settings.size) {
        if (generic && address - (U)shared_memory < SHARED_LIMIT)
            return shared_access(thread, address - (U)shared_memory, size, access);
        int on_stack = generic && address > 65536;  // local memory, through a generic pointer
        if (on_stack || is_static(address, size)) return (void *)address;
        fail(thread, "illegal address");
    }
    if (address % size) fail(thread, "misaligned address");
    for (uint8_t *state = settings.byte_state + offset; state < settings.byte_state + offset + size; state++) {
        if (*state == UNALLOCATED) fail(thread, "global access out of bounds");
        if (*state == UNINITIALISED && access != WRITE) fail(thread, "read of uninitialised global memory");
        *state = INITIALISED;
    }
    if (settings.page_owner[offset / PAGE] != settings.device) fail(thread, "access to another device's memory");
    if (access != READ && size >= 4) record_write(thread, offset, access == ATOMIC);
    if (access == READ && settings.trace_from <= address && address < settings.trace_to)
        record_load(thread, address, size, site);
    if (access == READ && settings.readers[offset / 32] != settings.launch) {
        settings.readers[offset / 32] = settings.launch;
        settings.bytes_read += 32;
    }
    settings.global_atomics += access == ATOMIC;
    return (void *)address;
}
