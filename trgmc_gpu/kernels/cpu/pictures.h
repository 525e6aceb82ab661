// Comparing and mixing colour pictures.
#pragma once

#include "filters.h"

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

Tensor<float, 'T', 'K', 'M', 'N'> agreement(Tensor<float, 'T', 'K', CHANNELS, ANY, ANY> views,
                                            Tensor<float, 'T', 'K', 'M', 'N'> votes, float noise, float own_vote) {
    require(votes.shape[2] == views.shape[3] / 2 && votes.shape[3] == views.shape[4] / 2, "votes have the wrong shape");
    Tensor<float, 'T', 'K', 'M', 'N'> out(votes.shape[0], votes.shape[1], votes.shape[2], votes.shape[3]);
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
    return out;
}

Tensor<float, 'B', 'h', 'w'> within_edges(Tensor<float, 'B', 'h', 'w'> values,
                                          Tensor<float, 'B', CHANNELS, 'h', 'w'> colours,
                                          const std::vector<int>& strides, float tolerance) {
    for (int stride : strides) require(stride >= 1, "strides must be positive");
    Tensor<float, 'B', 'h', 'w'> out(values.shape[0], values.shape[1], values.shape[2]);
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
    return out;
}

Tensor<Byte, 'B', 'C', 'h', 'w'> mix_planes(Tensor<Byte, 'B', 'h', 'w'> luma, Tensor<Byte, 'B', 2, 'm', 'n'> chroma,
                                            Tensor<float, 'B', 'C', 4> matrices) {
    const Index height = luma.shape[1], width = luma.shape[2];
    const bool is_halved = chroma.shape[2] < height || chroma.shape[3] < width;
    const bool fits =
        chroma.shape[2] == (height + is_halved) >> is_halved && chroma.shape[3] == (width + is_halved) >> is_halved;
    require(fits, "chroma has the wrong shape");
    Tensor<Byte, 'B', 'C', 'h', 'w'> out(luma.shape[0], matrices.shape[1], height, width);
    for (Index frame = 0; frame < luma.shape[0]; ++frame) {
        for (Index y = 0; y < height; ++y) {
            for (Index channel = 0; channel < out.shape[1]; ++channel) {
                const Byte *first = luma[frame][y].data, *second = chroma[frame][0][y >> is_halved].data;
                const Byte* third = chroma[frame][1][y >> is_halved].data;
                const float* row = matrices[frame][channel].data;
                const float a = row[0], b = row[1], c = row[2], offset = row[3] + 0.5f;
                Byte* __restrict to = out[frame][channel][y].data;
                auto mix = [=](Index x, Index sample) {
                    to[x] =
                        Byte(int(clamped(a * first[x] + (b * second[sample] + c * third[sample] + offset), 0, 255)));
                };
                for (Index x = 0; !is_halved && x < width; ++x) mix(x, x);
                for (Index x = 0; is_halved && x < width / 2; ++x) mix(2 * x, x), mix(2 * x + 1, x);
                if (is_halved) mix(width - 1, (width - 1) / 2);
            }
        }
    }
    return out;
}

Tensor<float, 3, 'B', 'm', 'n'> texture_match(Tensor<float, 'B', CHANNELS, 'h', 'w'> first,
                                              Tensor<float, 'B', CHANNELS, 'h', 'w'> second,
                                              std::array<float, CHANNELS> weights, float dark) {
    const Index height = first.shape[2], width = first.shape[3], area = height * width;
    require_sides(height, width, 2);
    Tensor<float, 3, 'B', 'm', 'n'> out(3, first.shape[0], height / 2, width / 2);
    std::vector<float> memory(3 * area);
    float* spare = &memory[2 * area];
    for (Index image = 0; image < first.shape[0]; ++image) {
        for (int side = 0; side < 2; ++side) {
            const float* colours = (side ? second : first)[image].data;
            float* detail = &memory[side * area];
            for (Index pixel = 0; pixel < area; pixel += LANES) {
                const int lanes = lanes_left(pixel, area);
                Floats level = all(dark);
                for (int n = 0; n < CHANNELS; ++n) level += weights[n] * load(colours + n * area + pixel, 1, lanes);
                store(detail + pixel, 1, lanes, logarithm(level));
            }
            blur_into<float>({detail, {1, height, width}}, 1, {spare, {1, height, width}});
            for (Index pixel = 0; pixel < area; ++pixel) detail[pixel] -= spare[pixel];
        }
        for (int term = 0; term < 3; ++term) {
            const float *left = &memory[(term == 2) * area], *right = &memory[(term != 1) * area];
            for (Index pixel = 0; pixel < area; ++pixel) spare[pixel] = left[pixel] * right[pixel];
            sum_squares_into({spare, {height, width}}, 0.25f, out[term][image]);
        }
    }
    return out;
}
