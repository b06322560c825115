// Runs a grid, one block at a time and one thread at a time. Compiled together with memory.c.
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include "runtime.h"

Settings settings;
U block_index[3];

static U block_number, barriers_passed;
static StaticTest *is_static;
static jmp_buf on_failure;

static void clear_shared_memory(U size);

void fail(Thread *thread, const char *message) {
    snprintf(settings.error, sizeof settings.error, "%s (block %lu, thread %lu)", message, block_number,
             thread->number);
    longjmp(on_failure, 1);
}

// A warp issues a basic block as often as its busiest lane enters it, between two points where its lanes meet.
enum { BASIC_BLOCKS = 2048 };
static uint32_t entered[1024][BASIC_BLOCKS], issued[32][BASIC_BLOCKS];
static U basic_blocks;

void count_basic_block(Thread *thread, U number, U length) {
    if (number >= BASIC_BLOCKS) fail(thread, "too many basic blocks to count");
    if (number >= basic_blocks) basic_blocks = number + 1;
    if (++entered[thread->number][number] > issued[thread->number / 32][number]) {
        issued[thread->number / 32][number]++;
        settings.instructions += 32 * length;
    }
}

static void rejoin_warp(Thread *thread) {
    if (settings.counting) memcpy(entered[thread->number], issued[thread->number / 32], basic_blocks * sizeof(uint32_t));
}

// Completes the warp operation at which `thread` waits, if every live lane of its mask has arrived.
static int release_warp(Thread *thread, Thread *warp, U lanes) {
    U mask = thread->mask, arrived = 0;
    if (!(mask >> thread->number % 32 & 1)) fail(thread, "lane missing from its own warp mask");
    for (U lane = 0; lane < lanes; lane++) {
        if (!(mask >> lane & 1) || warp[lane].status == DONE) continue;
        if (warp[lane].status != AT_WARP_SYNC || warp[lane].mask != mask) return 0;
        arrived |= 1ul << lane;
    }
    for (U lane = 0; lane < lanes; lane++) {
        if (!(arrived >> lane & 1)) continue;
        warp[lane].status = RUNNING;
        warp[lane].peers = arrived;
        warp[lane].warp_syncs++;
        rejoin_warp(warp + lane);
        for (U other = 0; other < lanes; other++) warp[lane].received[other] = warp[other].offered;
    }
    return 1;
}

static void run_block(Kernel *kernel, void **parameters, Thread *threads, U count) {
    for (;;) {
        U live = 0, at_barrier = 0, released = 0;
        for (U k = 0; k < count; k++) {
            Thread *thread = threads + (settings.reverse ? count - 1 - k : k);
            if (thread->status == RUNNING) thread->status = kernel(thread, parameters);
            live += thread->status != DONE;
            at_barrier += thread->status == AT_BARRIER;
        }
        if (!live) return;
        if (at_barrier == live) {
            barriers_passed++;
            for (U k = 0; k < count; k++) {
                if (threads[k].status == AT_BARRIER) threads[k].status = RUNNING;
                rejoin_warp(threads + k);
            }
            continue;
        }
        for (U k = 0; k < count; k++) {
            U first = k / 32 * 32, lanes = count - first < 32 ? count - first : 32;
            if (threads[k].status == AT_WARP_SYNC) released |= release_warp(threads + k, threads + first, lanes);
        }
        if (!released) fail(threads, "deadlock at a barrier or warp operation");
    }
}

static void unravel(U number, const U *shape, U *index) {
    index[0] = number % shape[0];
    index[1] = number / shape[0] % shape[1];
    index[2] = number / shape[0] / shape[1];
}

int run_grid(Kernel *kernel, void **parameters, U registers, U local_bytes, U shared_bytes, StaticTest *test) {
    const U *grid = settings.shape, *block = settings.shape + 3;
    const U blocks = grid[0] * grid[1] * grid[2], count = block[0] * block[1] * block[2];
    Thread *threads = calloc(count, sizeof(Thread));
    U *register_file = calloc(count * registers + 1, sizeof(U));
    uint8_t *locals = aligned_alloc(16, count * local_bytes + 16);
    for (U k = 0; k < count; k++) {
        threads[k] = (Thread){.number = k, .registers = register_file + k * registers, .local = locals + k * local_bytes};
        unravel(k, block, threads[k].index);
    }
    is_static = test;
    volatile int failed = 1;
    if (!setjmp(on_failure)) {
        if (shared_bytes + settings.dynamic_shared > 49152) fail(threads, "more than 48 kB of shared memory");
        for (U b = 0; b < blocks; b++) {
            block_number = settings.reverse ? blocks - 1 - b : b;
            unravel(block_number, grid, block_index);
            barriers_passed++;  // it never restarts, so nothing seen in one block races with the next
            clear_shared_memory(shared_bytes + settings.dynamic_shared);
            for (U k = 0; k < count; k++) {
                threads[k].resume_at = threads[k].warp_syncs = 0;
                threads[k].status = RUNNING;
                rejoin_warp(threads + k);
            }
            run_block(kernel, parameters, threads, count);
        }
        failed = 0;
    }
    free(threads);
    free(register_file);
    free(locals);
    return failed;
}

U shuffle(Thread *thread, int mode, U operand, U clamp, int *in_range) {
    int lane = thread->number % 32, offset = operand % 32, segment = clamp >> 8 & 31;
    int bound = (lane & segment) | (clamp & 31 & ~segment);
    int source = mode == SHUFFLE_UP     ? lane - offset
                 : mode == SHUFFLE_DOWN ? lane + offset
                 : mode == SHUFFLE_BFLY ? lane ^ offset
                                        : (lane & segment) | (offset & ~segment);
    *in_range = mode == SHUFFLE_UP ? source >= bound : source <= bound;
    if (!*in_range) source = lane;
    return thread->peers >> source & 1 ? thread->received[source] : 0xffffffff;
}

U ballot(Thread *thread) {
    U votes = 0;
    for (int lane = 0; lane < 32; lane++)
        if (thread->peers >> lane & 1 && thread->received[lane]) votes |= 1ul << lane;
    return votes;
}

U permute_bytes(U low, U high, U selector) {
    U bytes = (uint32_t)low | high << 32, result = 0;
    for (int k = 0; k < 4; k++) {
        U choice = selector >> 4 * k & 15, byte = bytes >> 8 * (choice & 7) & 255;
        if (choice & 8) byte = byte & 128 ? 255 : 0;
        result |= byte << 8 * k;
    }
    return result;
}
