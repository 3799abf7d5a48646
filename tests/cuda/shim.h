// Enough of CUDA to run a kernel's own source on one CPU thread, at the size it is launched with.
//
// A thread that reaches the barrier calls the next one, so all have come that far before any goes
// on. That serves kernels with one barrier, and a second ends the process. Blocks run from the last
// to the first when `backwards` is set: no result may depend on their order.

#define __global__
#define __device__
#define __shared__ static
#define __align__(n) __attribute__((aligned(n)))
#define fabsf __builtin_fabsf
#define fminf __builtin_fminf
#define logf __builtin_logf
#define sqrtf __builtin_sqrtf
#define __float2ll_rn __builtin_llrintf

static struct { unsigned x; } threadIdx, blockIdx, gridDim;
static unsigned threads, begun, arrived;
static void** arguments;
static void one_thread();

static void __syncthreads() {
    const unsigned me = threadIdx.x;
    if (arrived++ != me) __builtin_trap();
    if (begun < threads) threadIdx.x = begun++, one_thread();
    if (arrived != threads) __builtin_trap();
    threadIdx.x = me;
}

static unsigned long long atomicAdd(unsigned long long* place, unsigned long long value) {
    return (*place += value) - value;
}

static float __int_as_float(int bits) {
    union { int bits; float value; } both = {bits};
    return both.value;
}

extern "C" void launch(unsigned blocks, unsigned size, bool backwards, void** given) {
    gridDim.x = blocks, threads = size, arguments = given;
    for (unsigned block = 0; block < blocks; block++) {
        blockIdx.x = backwards ? blocks - 1 - block : block;
        for (begun = arrived = 0; begun < threads;) threadIdx.x = begun++, one_thread();
    }
}
