// A CSR matrix along one axis. `inner` items follow each place on that axis.
extern "C" __global__ void run(Index count, Index rows, Index columns, Index inner,
                               const int* starts, const int* places, const float* shares,
                               const float* given, float* out) {
    EACH(i, count) {
        const Index row = i / inner % rows;
        const float* line = given + i / inner / rows * columns * inner + i % inner;
        float sum = 0;
        for (int k = starts[row]; k < starts[row + 1]; k++) sum += shares[k] * line[places[k] * inner];
        out[i] = sum;
    }
}
