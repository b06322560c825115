// The first `count` columns of G @ S, or of G if S is the identity, as the rows of `out`.
#include "generator.cuh"

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
columns(Hashing S, Normals G, i64 count, i64 m, Value* out) {
    const i64 pairs = (m + 1) / 2;
    for (i64 k = first_in_grid(); k < count * pairs; k += grid_size()) {
        const i64 column = k / pairs, pair = k % pairs;
        Value first = 0, second = 0;
        for (i64 layer = 0; layer < S.layers; ++layer) {
            Value scale = G.scale;
            const float2 normals = normal_pair(word(G.column_key(S.place(layer, column, scale)), pair));
            first += normals.x * scale;
            second += normals.y * scale;
        }
        out[column * m + 2 * pair] = first;
        if (2 * pair + 1 < m) out[column * m + 2 * pair + 1] = second;
    }
}
