#include <vector>

#include "kernels.h"
#include "lanes.h"

namespace {

struct Similarity {
    float cos, sin, shift_x, shift_y;
};

// Eight matches.
struct Matches {
    Floats x, y, u, v;
    Floats votes, unexplained;

    INLINE Floats agreement(const Similarity& motion, float per_squared_tolerance) const {
        Floats error_x = motion.cos * x - motion.sin * y + motion.shift_x - u;
        Floats error_y = motion.sin * x + motion.cos * y + motion.shift_y - v;
        return larger(1 - (error_x * error_x + error_y * error_y) * per_squared_tolerance, all(0));
    }
};

Similarity through(const Matches* matches, Index first, Index second, float max_zoom) {
    const Matches &one = matches[first / LANES], &other = matches[second / LANES];
    const int i = first % LANES, j = second % LANES;
    float dx = other.x[j] - one.x[i], dy = other.y[j] - one.y[i];
    float du = other.u[j] - one.u[i], dv = other.v[j] - one.v[i];
    float squared_length = std::max(dx * dx + dy * dy, 1e-12f);
    float cos = (dx * du + dy * dv) / squared_length, sin = (dx * dv - dy * du) / squared_length;
    float zoom = std::sqrt(cos * cos + sin * sin);
    if (!(zoom < max_zoom && zoom * max_zoom > 1)) {
        cos = 1;
        sin = 0;
    }
    return {cos, sin, one.u[i] - cos * one.x[i] + sin * one.y[i], one.v[i] - sin * one.x[i] - cos * one.y[i]};
}

std::vector<Index> voters_in_order(Input<float, 1> weight, Input<Index, 1> order) {
    std::vector<Index> strong, weak;
    for (Index rank = 0; rank < order.shape[0]; ++rank) {
        if (weight[order[rank]] > 0) (weight[order[rank]] > 0.5f ? strong : weak).push_back(order[rank]);
    }
    strong.insert(strong.end(), weak.begin(), weak.end());
    return strong;
}

}  // namespace

void dominant_similarities(Input<float, 3> source, Input<float, 3> target, Input<float, 2> weight,
                           Input<Index, 1> order, Input<float, 2> draws, float tolerance, float max_zoom,
                           Array<float, 4> similarities, Array<float, 3> unexplained) {
    const Index count = source.shape[1];
    const float per_squared_tolerance = 1 / (tolerance * tolerance);
    std::vector<Matches> matches((count + LANES - 1) / LANES);
    std::vector<Similarity> sampled(draws.shape[1]);

    for (Index pair = 0; pair < source.shape[0]; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            Floats votes = load(&weight[pair][start], 1, lanes_left(start, count));
            auto coordinate = [&](Input<float, 3> points, int axis) {
                return or_zero(votes > 0, load(&points[pair][start][axis], 2, lanes_left(start, count)));
            };
            matches[start / LANES] = {
                coordinate(source, 0),
                coordinate(source, 1),
                coordinate(target, 0),
                coordinate(target, 1),
                votes,
                all(1),
            };
        }
        std::vector<Index> ranked = voters_in_order(weight[pair], order);
        const Index voters = ranked.size();
        auto drawn = [&](float draw) {
            return voters ? ranked[Index(clamped(draw * voters, 0, float(voters - 1)))] : 0;
        };
        for (Index sample = 0; sample < draws.shape[1]; ++sample) {
            sampled[sample] = through(matches.data(), drawn(draws[0][sample]), drawn(draws[1][sample]), max_zoom);
        }

        for (Index layer = 0; layer < similarities.shape[1]; ++layer) {
            Similarity best = sampled[0];
            float best_support = -INFINITE_VALUE;
            for (const Similarity& motion : sampled) {
                Floats support = {};
                for (const Matches& some : matches)
                    support += some.votes * some.agreement(motion, per_squared_tolerance);
                if (sum(support) > best_support) {
                    best_support = sum(support);
                    best = motion;
                }
            }
            const float matrix[] = {best.cos, -best.sin, best.shift_x, best.sin, best.cos, best.shift_y, 0, 0, 1};
            std::copy_n(matrix, 9, similarities[pair][layer].data);
            for (Index start = 0; start < count; start += LANES) {
                Matches& some = matches[start / LANES];
                store(&unexplained[pair][layer][start], 1, lanes_left(start, count), some.unexplained);
                some.unexplained *= 1 - some.agreement(best, per_squared_tolerance);
                some.votes = or_zero(some.unexplained == 1, some.votes);
            }
        }
    }
}
