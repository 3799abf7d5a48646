// EP: a thread sums over all of its own pixel's neighbours. `edge.py` is the plain twin.
extern "C" __global__ void run(Index count, Index slices, Index down, Index across,
                               Index neighbours, const int* steps, const float* shares,
                               float sharpness, const float* root, const float* image,
                               float* gradient, double* sums) {
    double twice[1] = {};
    EACH(j, count) {
        const Index x = j % across, y = j / across % down, z = j / across / down;
        float cost = 0, slope = 0;
        for (int n = 0; n < neighbours; n++) {
            const Index c = z + steps[3 * n], b = y + steps[3 * n + 1], a = x + steps[3 * n + 2];
            if (c < 0 || c >= slices || b < 0 || b >= down || a < 0 || a >= across) continue;
            const Index k = (c * down + b) * across + a;
            const float weight = shares[n] * root[j] * root[k], difference = image[j] - image[k];
            const float square = difference * difference, length = sqrtf(1 + square * sharpness);
            cost += weight * square / (length + 1);
            slope += weight * difference / length;
        }
        gradient[j] = slope;
        twice[0] += cost;
    }
    add_up(twice, sums);
}
