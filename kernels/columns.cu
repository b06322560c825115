// The first `count` columns of G @ S, or of G if S is the identity, as the rows of `out`.
#include "generator.cuh"

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
columns(Hashing<Value> S, Normals<Value> G, i64 count, i64 m, Value* out) {
    const i64 pairs = (m + 1) / 2;
    for (i64 k = first_in_grid(); k < count * pairs; k += grid_size()) {
        const i64 column = k / pairs, pair = k % pairs;
        Value first = 0, second = 0;
        S.for_each_layer([&](const Layer<Value>& layer) {
            Value entry;
            const float2 normals = normal_pair(word(G.column_key(S.place_or_keep(layer, column, entry)), pair));
            first = fma((Value)normals.x, entry * G.scale.value, first);
            second = fma((Value)normals.y, entry * G.scale.value, second);
        });
        out[column * m + 2 * pair] = first;
        if (2 * pair + 1 < m) out[column * m + 2 * pair + 1] = second;
    }
}
