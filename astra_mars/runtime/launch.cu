// What every kernel may use. THREADS is the size of a block.

typedef long long Index;

// The items of this thread: the grid strides over them, whatever its size.
#define EACH(i, count) \
    for (Index i = blockIdx.x * THREADS + threadIdx.x; i < (count); i += gridDim.x * THREADS)

// As NumPy's, these pass a NaN on.
__device__ inline float maximum(float a, float b) { return a > b || a != a ? a : b; }
__device__ inline float minimum(float a, float b) { return a < b || a != a ? a : b; }

// Write this block's part of each sum. Every thread calls it once, last of all.
template <int SUMS>
__device__ inline void add_up(const double (&mine)[SUMS], double* sums) {
    __shared__ double parts[THREADS][SUMS];
    for (int k = 0; k < SUMS; k++) parts[threadIdx.x][k] = mine[k];
    __syncthreads();
    if (threadIdx.x < SUMS) {
        double sum = 0;
        for (int t = 0; t < THREADS; t++) sum += parts[t][threadIdx.x];
        sums[threadIdx.x * gridDim.x + blockIdx.x] = sum;
    }
}
