// What translated kernels see of the simulator. Each CUDA thread is a function that can be resumed.
#pragma once
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t U;  // every register, whatever its type
typedef int64_t S;

enum Status { RUNNING, DONE, AT_BARRIER, AT_WARP_SYNC };
enum Access { READ, WRITE, ATOMIC };
enum Shuffle { SHUFFLE_UP, SHUFFLE_DOWN, SHUFFLE_BFLY, SHUFFLE_IDX };

typedef struct {
    int resume_at, status;
    U index[3], number, warp_syncs;
    U offered, mask;        // what it brings to a warp operation
    U received[32], peers;  // what the warp's lanes brought, and which of them came
    U *registers;
    uint8_t *local;
} Thread;

typedef struct {
    U launch, block, barriers, thread, site, address, size;
} TracedLoad;

typedef struct Writer Writer;

// Mirrored by `Settings` in machine.py.
typedef struct {
    U base, size;
    uint8_t *byte_state, *page_owner;
    Writer *writers;
    U launch, device, reverse, shape[6], dynamic_shared;
    TracedLoad *trace;
    U trace_capacity, traced, trace_from, trace_to, global_atomics, counting, instructions;
    uint32_t *readers;  // for each sector of 32 bytes, the last launch that read it
    U bytes_read;
    char error[256];
} Settings;

typedef int Kernel(Thread *, void **parameters);
typedef int StaticTest(U address, U size);

extern Settings settings;
extern U block_index[3], shared_size;
extern uint8_t shared_memory[];

int run_grid(Kernel *, void **parameters, U registers, U local_bytes, U shared_bytes, StaticTest *);
void fail(Thread *, const char *message) __attribute__((noreturn));
void *shared_access(Thread *, U address, U size, int access);
void *global_access(Thread *, U address, U size, int access, int generic, int site);
U shuffle(Thread *, int mode, U lane, U clamp, int *in_range);
U ballot(Thread *);
void count_basic_block(Thread *, U number, U length);
U permute_bytes(U low, U high, U selector);

#define ISSUE(number, length) if (settings.counting) count_basic_block(thread, number, length)
#define REINTERPRET(From, To, x) (((union { From from; To to; }){.from = (x)}).to)
#define AS_F16(bits) ((double)REINTERPRET(uint16_t, _Float16, bits))
#define AS_F32(bits) REINTERPRET(uint32_t, float, bits)
#define AS_F64(bits) REINTERPRET(U, double, bits)
#define BITS_F16(value) ((U)REINTERPRET(_Float16, uint16_t, value))
#define BITS_F32(value) ((U)REINTERPRET(float, uint32_t, value))
#define BITS_F64(value) REINTERPRET(double, U, value)

static inline float flush_to_zero(float x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }
static inline U ones(U count) { return count >= 64 ? ~0ul : (1ul << count) - 1; }
