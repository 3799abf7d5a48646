// The MARS sweep, a thread for each patch. `mars_cuda.py` has the equations.
// LAYERS, and the patch's sides DEEP, TALL and WIDE, are defined for each model.

#define N (DEEP * TALL * WIDE)
#define PADDED ((N + 3) / 4 * 4)  // so that a filter is read four numbers at a time
#define EVERY(k) _Pragma("unroll") for (int k = 0; k < PADDED; k++)

const unsigned NONE = 0xffffffff;    // the start of a patch that has no codes
const unsigned short LAST = 0x8000;  // marks the label of a patch's last code

struct __align__(16) Filter { float tap[PADDED]; };
struct Rule { float threshold, ramp, tail; };

// `shrink` and `code_cost` of `model/layers.py`, for a size that has reached its level.
__device__ inline float shrunk(float size, float level, Rule rule) {
    const float kept = size - rule.tail * level;
    return rule.ramp > 0 ? fminf(kept, (size - level) * (1 + (1 - rule.tail) / rule.ramp)) : kept;
}

__device__ inline float code_cost(float size, float level, Rule rule) {
    const float top = 1 + rule.ramp - rule.tail, bent = fminf(size, top * level);
    return (1 - rule.tail) * bent * (2 * level - bent / top) + rule.tail * 2 * level * size;
}

__device__ inline void add(float (&to)[PADDED], float amount, const Filter& filter) {
    EVERY(k) to[k] += amount * filter.tap[k];
}

extern "C" __global__ void run(Index count, Index down, Index across, const int* rows,
                               const float* products, const float* rule_table,
                               const float* weights, const float* levels, float fineness,
                               const unsigned* old_starts, const unsigned short* old_labels,
                               const float* old_codes, unsigned* starts, unsigned short* labels,
                               float* codes, Index room, Index* taken,
                               const float* image, Index* gradient, double* sums) {
    const Filter* __restrict__ filters = (const Filter*)products;
    const Rule* rules = (const Rule*)rule_table;
    const Index columns = across - WIDE + 1, lines = down - TALL + 1;
    double mine[2] = {};  // the penalty, and the number of codes to keep
    EACH(j, count) {
        const Index row = rows[j / columns], place = row * columns + j % columns;
        const Index corner = (row / lines * down + row % lines) * across + j % columns;
#define PIXEL(k) (corner + (k / (TALL * WIDE) * down + k / WIDE % TALL) * across + k % WIDE)
        float u[PADDED], v[PADDED], penalty = 0, found[(LAYERS - 1) * N + 1];
        unsigned short which[(LAYERS - 1) * N + 1];
        int kept = 0;
        EVERY(k) u[k] = k < N ? image[PIXEL(k)] : 0;

        _Pragma("unroll 1") for (int layer = 0; layer < LAYERS; layer++) {
            const float m = LAYERS - layer;
            EVERY(k) v[k] = u[k];
            for (unsigned at = layer + 1 < LAYERS ? old_starts[j] : NONE; at != NONE;) {
                const int label = old_labels[at] & ~LAST, deeper = label / N;
                if (deeper > layer) add(v, (deeper - LAYERS) / m * old_codes[at], filters[label]);
                at = old_labels[at] & LAST ? NONE : at + 1;
            }
            _Pragma("unroll 1") for (int label = layer * N; label < (layer + 1) * N; label++) {
                float parts[4] = {};  // four chains, so that each need not wait for the last
                EVERY(k) parts[k % 4] += filters[label].tap[k] * v[k];
                const float value = parts[0] + parts[1] + parts[2] + parts[3];
                const float level = rules[label].threshold * levels[place];
                if (!(fabsf(value) > level)) continue;
                const float size = shrunk(fabsf(value), level, rules[label]);
                const float code = value < 0 ? -size : size;
                add(u, -code, filters[label]);
                penalty += m * code_cost(size, level, rules[label]);
                if (layer > 0) found[kept] = code, which[kept++] = label;
            }
            EVERY(k) penalty += u[k] * u[k];
        }

        EVERY(k) u[k] *= LAYERS;
        for (int i = 0; i < kept; i++) add(u, which[i] / N * found[i], filters[which[i]]);
        const float gain = fineness * weights[place];
        EVERY(k) if (k < N)
            atomicAdd((unsigned long long*)gradient + PIXEL(k), __float2ll_rn(gain * u[k]));
        mine[0] += weights[place] * penalty;
        mine[1] += kept;

        if (LAYERS == 1) continue;
        const Index first = kept ? atomicAdd((unsigned long long*)taken, kept) : NONE;
        starts[j] = first;
        for (int i = 0; i < kept && first + kept <= room; i++) {
            labels[first + i] = which[i] | (i + 1 == kept ? LAST : 0);
            codes[first + i] = found[i];
        }
    }
    add_up(mine, sums);
}
