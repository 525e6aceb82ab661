#include <vector>

#include "kernels.h"
#include "lanes.h"

namespace {

constexpr int CHANNELS = 3, FEATURES = 4 * CHANNELS;
constexpr float MIN_EXPONENT = -15;

// For exponents from `MIN_EXPONENT` to 0, within 2e-4 of the result.
INLINE Floats exponential(Floats exponent) {
    const Floats power = exponent * 1.442695f + 127, whole = to_floats(truncated(power)), rest = power - whole;
    return Floats(truncated(power) << 23) * (1 + rest * (0.695502f + rest * (0.226270f + rest * 0.078024f)));
}

// The two pixels of each of `count` squares, in one row.
INLINE std::array<Floats, 2> pairs_from(const float* row, int count) {
    if (count < LANES) return {load(row, 2, count), load(row + 1, 2, count)};
    const Floats first = load(row), second = load(row + LANES);
    return {__builtin_shufflevector(first, second, 0, 2, 4, 6, 8, 10, 12, 14),
            __builtin_shufflevector(first, second, 1, 3, 5, 7, 9, 11, 13, 15)};
}

// Eight squares of one view.
struct Squares {
    Floats features[FEATURES], vote, density;
    Index view;
};

void add_votes(std::vector<Squares>& present) {
    for (std::size_t first = 0; first < present.size(); ++first) {
        Squares own = present[first];
        for (std::size_t second = 0; second < first; ++second) {
            Squares& other = present[second];
            Floats distance = all(1);
            for (int feature = 0; feature < FEATURES; ++feature) {
                const Floats difference = own.features[feature] - other.features[feature];
                distance += difference * difference;
            }
            const Floats likeness = 1 / (distance * distance);
            own.density += other.vote * likeness;
            other.density += own.vote * likeness;
        }
        present[first].density = own.density;
    }
}

}  // namespace

void agreement(Input<float, 5> views, Input<float, 4> votes, float noise, float own_vote, Array<float, 4> out) {
    const Index count = views.shape[1], height = out.shape[2], width = out.shape[3];
    const float scale = 1 / (noise * std::sqrt(2.0f * FEATURES));
    std::vector<Squares> present;
    std::fill_n(out.data, out.size(), 1.0f);
    for (Index tile = 0; tile < views.shape[0]; ++tile) {
        for (Index y = 0; y < height; ++y) {
            for (Index x = 0; x < width; x += LANES) {
                const int lanes = lanes_left(x, width);
                present.clear();
                for (Index view = 0; view < count; ++view) {
                    const Floats vote = load(&votes[tile][view][y][x], 1, lanes);
                    if (!(largest(vote) > 0)) continue;
                    Squares squares{{}, vote, own_vote * vote, view};
                    for (int pair = 0; pair < FEATURES / 2; ++pair) {
                        auto [left, right] = pairs_from(&views[tile][view][pair / 2][2 * y + pair % 2][2 * x], lanes);
                        squares.features[2 * pair] = left * scale;
                        squares.features[2 * pair + 1] = right * scale;
                    }
                    present.push_back(squares);
                }
                add_votes(present);
                Floats best = all(1e-9f);
                for (const Squares& each : present) best = larger(or_zero(each.vote > 0, each.density), best);
                for (const Squares& each : present) {
                    store(&out[tile][each.view][y][x], 1, lanes, choose(each.vote > 0, each.density / best, all(1)));
                }
            }
        }
    }
}

void within_edges(Input<float, 3> values, Input<float, 4> colours, const std::vector<int>& strides, float tolerance,
                  Array<float, 3> out) {
    const Index height = values.shape[1], width = values.shape[2], area = height * width;
    const float scale = -1 / (CHANNELS * tolerance * tolerance);
    // Each has a plane of zeros on both sides, so that a neighbour outside the image weighs nothing.
    std::vector<float> memory(6 * area + LANES);
    float *likeness = &memory[area], *before = &memory[4 * area];
    std::copy_n(values.data, values.size(), out.data);
    for (Index image = 0; image < values.shape[0]; ++image) {
        auto smooth = [&](Index right, Index down) {
            const Index apart = down * width + right;
            float* result = out[image].data;
            for (Index pixel = 0; pixel < area - apart; pixel += LANES) {
                const int lanes = lanes_left(pixel, area - apart);
                Floats distance = {};
                for (int channel = 0; channel < CHANNELS; ++channel) {
                    const float* own = colours[image][channel].data + pixel;
                    const Floats change = load(own + apart, 1, lanes) - load(own, 1, lanes);
                    distance += change * change;
                }
                store(likeness + pixel, 1, lanes, exponential(clamped(distance * scale, MIN_EXPONENT, 0)));
            }
            std::fill_n(likeness + area - apart, apart, 0.0f);
            for (Index y = 1; y <= height; ++y) std::fill_n(likeness + y * width - right, right, 0.0f);
            std::copy_n(result, area, before);
            for (Index pixel = 0; pixel < area; ++pixel) {
                const float ahead = likeness[pixel], behind = likeness[pixel - apart];
                const float total = before[pixel] + ahead * before[pixel + apart] + behind * before[pixel - apart];
                result[pixel] = total / (1 + ahead + behind);
            }
        };
        for (int stride : strides) {
            if (stride < width) smooth(stride, 0);
            if (stride < height) smooth(0, stride);
        }
    }
}
