// Each voxel of a (slices, down, across) volume as deep x tall x wide parts, or with JOIN their sum.
extern "C" __global__ void run(Index count, Index down, Index across, Index deep, Index tall,
                               Index wide, const float* given, float* out) {
    EACH(j, count) {
        const Index x = j % across, y = j / across % down, z = j / across / down;
        float sum = 0;
        for (Index c = z * deep; c < (z + 1) * deep; c++)
            for (Index b = y * tall; b < (y + 1) * tall; b++)
                for (Index a = x * wide; a < (x + 1) * wide; a++) {
                    const Index part = (c * down * tall + b) * across * wide + a;
                    if (JOIN) sum += given[part];
                    else out[part] = given[j];
                }
        if (JOIN) out[j] = sum;
    }
}
