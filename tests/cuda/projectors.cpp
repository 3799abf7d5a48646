// What ASTRA's CUDA projectors compute, as its sources describe them. Lengths are in voxels, from
// the middle of the volume. A view is 12 numbers: the source (or a parallel beam's direction), the
// panel's middle, and the steps between its channels and its rows. A 2D scan has one of each.

struct V {
    double x, y, z;
    double operator[](int k) const { return k == 0 ? x : k == 1 ? y : z; }
    V operator+(V b) const { return {x + b.x, y + b.y, z + b.z}; }
    V operator-(V b) const { return {x - b.x, y - b.y, z - b.z}; }
    V operator*(double k) const { return {x * k, y * k, z * k}; }
    V times(V b) const { return {x * b.x, y * b.y, z * b.z}; }
    V cross(V b) const { return {y * b.z - z * b.y, z * b.x - x * b.z, x * b.y - y * b.x}; }
    double dot(V b) const { return x * b.x + y * b.y + z * b.z; }
    double length() const { return __builtin_sqrt(dot(*this)); }
};
struct View { V source, middle, u, v; };
struct Scan { long beam, samples, rows, views, channels, slices, down, across; };
enum { PARALLEL, FAN, CONE };

// A texture: linear between cells with weights of 8 bits, and zero outside. It counts from its middle.
static inline __attribute__((always_inline)) float texture(
    const float* cells, float a, float b, int na, int nb, long da, long db) {
    a = a * 256 + ((na + 1) * 128 + 0.5f), b = b * 256 + ((nb + 1) * 128 + 0.5f);
    if (!(a > 0 && a < (na + 1) * 256 && b > 0 && b < (nb + 1) * 256)) return 0;
    const int p = a, q = b, i = (p >> 8) - 1, j = (q >> 8) - 1;
    const float s = (p & 255) / 256.f, t = (q & 255) / 256.f;
    auto row = [&](const float* at) { return (i < 0 ? 0 : (1 - s) * at[i * da]) + (i + 1 < na ? s * at[(i + 1) * da] : 0); };
    return (j < 0 ? 0 : (1 - t) * row(cells + j * db)) + (j + 1 < nb ? t * row(cells + (j + 1) * db) : 0);
}

// Ray-driven: each ray meets every plane of voxels across its main axis, even behind the source.
extern "C" void forward(const Scan& g, const View* views, const V& voxel, const float* volume, float* out) {
    const long n[] = {g.across, g.down, g.slices}, d[] = {1, g.across, g.across * g.down};
    const long rays = g.samples * g.samples;
    for (long i = 0; i < g.rows * g.views * g.channels; i++) {
        const View& w = views[i / g.channels % g.views];
        double sum = 0;
        for (long r = 0; r < rays; r++) {
            const V cell = w.middle + w.u * (i % g.channels - g.channels / 2.0 + (r % g.samples + 0.5) / g.samples)
                + w.v * (i / g.channels / g.views - g.rows / 2.0 + (r / g.samples + 0.5) / g.samples);
            V step = g.beam == PARALLEL ? w.source : cell - w.source;
            const V size = step.times(step);
            const int main = size.z > size.x && size.z > size.y ? 2 : size.x > size.y ? 0 : 1;
            const int other = main == 0 ? 1 : 0, third = main == 2 ? 1 : 2;
            step = step * (1 / step[main]);
            V at = cell - step * (cell[main] + (n[main] - 1) / 2.0);
            const float a = at[other], da = step[other], b = at[third], db = step[third];
            float along = 0;
            for (int k = 0; k < n[main]; k++)
                along += texture(volume + k * d[main], a + k * da, b + k * db, n[other], n[third], d[other], d[third]);
            sum += along * step.times(voxel).length();
        }
        out[i] = sum / rays;
    }
}

// Voxel-driven: one reading of each view, at the voxel's middle, times the density of rays there.
extern "C" void back(const Scan& g, const View* views, const V& voxel, const float* readings, float* out) {
    for (long i = 0; i < g.slices * g.down * g.across; i++) out[i] = 0;
    for (long view = 0; view < g.views; view++) {
        const View& w = views[view];
        const V normal = w.u.cross(w.v), back = w.middle - w.source;
        const V to_u = w.v.cross(normal) * (1 / normal.dot(normal)), to_v = normal.cross(w.u) * (1 / normal.dot(normal));
        const double density = voxel.x * voxel.y * voxel.z / w.u.times(voxel).cross(w.v.times(voxel)).length();
        const double slant = g.beam == PARALLEL && g.rows == 1 ? w.source.length() * normal.length() / normal.dot(w.source) : 1;  // only in 2D
        // A voxel at p meets the panel at (u.p + u0, v.p + v0) / (depth.p + depth0).
        const bool parallel = g.beam == PARALLEL;
        const V depth = parallel ? V{} : normal * (1 / normal.dot(back)), origin = parallel ? w.middle : w.source;
        auto onto = [&](V to) {
            return parallel ? to - normal * (to.dot(w.source) / normal.dot(w.source)) : to - depth * to.dot(back);
        };
        const V u = onto(to_u), v = onto(to_v);
        const float du = u.x, dv = v.x, dd = depth.x, gain = density * __builtin_fabs(slant);
        float* pixel = out;
        for (long z = 0; z < g.slices; z++) for (long y = 0; y < g.down; y++) {
            const V p = V{-(g.across - 1) / 2.0, y - (g.down - 1) / 2.0, z - (g.slices - 1) / 2.0} - origin;
            const float u0 = u.dot(p), v0 = v.dot(p), d0 = parallel + depth.dot(p);
            for (int x = 0; x < g.across; x++) {
                const float zoom = 1 / (d0 + x * dd);
                *pixel++ += gain * (g.beam == CONE ? zoom * zoom : zoom) * texture(readings + view * g.channels,
                    (u0 + x * du) * zoom, (v0 + x * dv) * zoom, g.channels, g.rows, 1, g.views * g.channels);
            }
        }
    }
}
