// Grey frames: their pyramids and their contrast, and reading between pixels.
#pragma once

#include "filters.h"
#include "homography.h"

struct Weights {
    int first, second, third;

    auto fields() { return std::tie(first, second, third); }
};

// A `Stride` that is known when compiling lets the loop be vectorised; 0 stands for any other.
template <int Stride>
void luma_row(const Byte* pixels, Index stride, Index channel_stride, Weights weights, int width,
              Byte* __restrict out) {
    const Index step = Stride ? Stride : stride, channel = Stride == 3 ? 1 : channel_stride;
    // The weights' two bytes are summed apart, so that 16 bits hold everything.
    using Short = std::uint16_t;
    const Short high[] = {Short(weights.first >> 8), Short(weights.second >> 8), Short(weights.third >> 8)};
    const Short low[] = {Byte(weights.first), Byte(weights.second), Byte(weights.third)};
    for (Index x = 0; x < width; ++x) {
        const Byte* pixel = pixels + x * step;
        auto by = [=](const Short* each) {
            return Short(each[0] * pixel[0] + each[1] * pixel[channel] + each[2] * pixel[2 * channel]);
        };
        out[x] = Byte(Short(by(high) + (by(low) >> 8) + 128) >> 8);
    }
}

void row_to_luma(const Strided<Byte>& frames, Index frame, Index y, Weights weights, Byte* out) {
    Plane<Byte> plane = frames.plane(frame, 0);
    if (frames.channels == 1 && plane.x_stride == 1) return void(std::copy_n(&plane.at(0, y), plane.width, out));
    Index channel_stride = frames.channels == 1 ? 0 : frames.channel_stride;
    auto convert = luma_row<0>;
    if (plane.x_stride == 1) convert = luma_row<1>;
    if (plane.x_stride == 3 && channel_stride == 1) convert = luma_row<3>;
    // The processor's own prefetching stops at the end of each page.
    for (Index x = 0; y + 2 < plane.height && x < plane.width; x += 16) __builtin_prefetch(&plane.at(x, y + 2));
    convert(&plane.at(0, y), plane.x_stride, channel_stride, weights, plane.width, out);
}

template <int Side>
void square_means(const int* columns, int side, Index width, Byte* __restrict out) {
    if (Side) side = Side;
    for (Index x = 0; x < width; ++x) {
        unsigned total = 0;
        for (int offset = 0; offset < side; ++offset) total += columns[x * side + offset];
        out[x] = Byte((total + side * side / 2) / unsigned(side * side));
    }
}

Tensor<Byte, 'B', 'm', 'n'> grey(Frames<Byte, 'B', 'C', 'h', 'w'> frames, Weights weights, int shrink) {
    constexpr int MAX_SHRINK = 1024;  // the sum of a larger square could overflow
    require(frames.channels == 1 || frames.channels == 3, "frames need one channel or three");
    require(Byte(weights.first) + Byte(weights.second) + Byte(weights.third) <= 256, "weights would overflow");
    require(shrink >= 1 && shrink <= MAX_SHRINK, "shrink is out of range");
    const int width = frames.first.width;
    Tensor<Byte, 'B', 'm', 'n'> out(frames.count, frames.first.height / shrink, width / shrink);
    std::vector<Byte> luma(width);
    std::vector<int> columns(width);
    auto means = shrink == 2 ? square_means<2> : shrink == 3 ? square_means<3> : square_means<0>;
    for (Index frame = 0; frame < frames.count; ++frame) {
        for (Index y = 0; y < out.shape[1]; ++y) {
            if (shrink == 1) {
                row_to_luma(frames, frame, y, weights, out[frame][y].data);
                continue;
            }
            std::fill(columns.begin(), columns.end(), 0);
            for (int offset = 0; offset < shrink; ++offset) {
                row_to_luma(frames, frame, y * shrink + offset, weights, luma.data());
                for (int x = 0; x < width; ++x) columns[x] += luma[x];
            }
            means(columns.data(), shrink, out.shape[2], out[frame][y].data);
        }
    }
    return out;
}

// Two neighbouring bytes as one number, which spares a vector its shuffles.
INLINE std::uint16_t pair_at(const Byte* row, Index pair) {
    std::uint16_t both;
    std::memcpy(&both, row + 2 * pair, sizeof both);
    return both;
}

void halve(Array<Byte, 2> image, Array<float, 2> out) {
    for (Index y = 0; y < out.shape[0]; ++y) {
        const Byte *upper = image[2 * y].data, *lower = image[2 * y + 1].data;
        float* __restrict row = out[y].data;
        for (Index x = 0; x < out.shape[1]; ++x) {
            const std::uint16_t above = pair_at(upper, x), below = pair_at(lower, x);
            const std::uint16_t a = above & 255, b = above >> 8, c = below & 255, d = below >> 8;
            const std::uint16_t total = std::min(std::min(a, b), std::min(c, d)) ? a + b + c + d : 0;
            row[x] = total ? 0.25f * total : UNKNOWN;
        }
    }
}

// From level 1 on.
std::vector<Tensor<float, 'B', 'm', 'n'>> pyramid(Tensor<Byte, 'B', 'h', 'w'> images, int top_level) {
    require(top_level >= 0 && top_level < 16, "levels are out of range");
    std::vector<Tensor<float, 'B', 'm', 'n'>> levels;
    for (int level = 1; level <= top_level; ++level) {
        levels.emplace_back(images.shape[0], images.shape[1] >> level, images.shape[2] >> level);
    }
    for (Index frame = 0; frame < images.shape[0] && top_level > 0; ++frame) {
        halve(images[frame], levels[0][frame]);
        for (int n = 1; n < top_level; ++n) sum_squares_into(levels[n - 1][frame], 0.25f, levels[n][frame]);
    }
    return levels;
}

constexpr int NEIGHBOUR = 2;  // pixels to those that a pixel is compared with
constexpr int CONTRAST_RIM = NEIGHBOUR + 1;

// Along row `y` of the result. Bytes are compared as they are, many at a time.
template <class Pixel>
void local_contrast(Array<Pixel, 2> image, Index y, float* __restrict out) {
    const Pixel *upper = &image[y][NEIGHBOUR], *middle = image[y + NEIGHBOUR].data,
                *lower = &image[y + 2 * NEIGHBOUR][NEIGHBOUR];
    for (Index x = 0; x < image.shape[1] - 2 * NEIGHBOUR; ++x) {
        const Pixel left = middle[x], centre = middle[x + NEIGHBOUR], right = middle[x + 2 * NEIGHBOUR];
        const Pixel above = upper[x], below = lower[x], across = std::min(left, right), down = std::min(above, below);
        const Pixel higher = std::min(std::max(left, right), std::max(above, below)), lesser = std::max(across, down);
        if constexpr (std::is_same_v<Pixel, Byte>) {
            constexpr std::int16_t NONE = 1 << 10;
            const std::int16_t twice = std::min(std::min(across, down), centre) ? higher + lesser - 2 * centre : NONE;
            out[x] = twice == NONE ? UNKNOWN : 0.5f * twice;
        } else {  // `min` and `max` may drop a NaN
            out[x] = 0.5f * (higher + lesser) - centre + 0 * ((left + right) + (above + below));
        }
    }
}

// The geometric mean of the contrast's size, or NaN.
template <class Pixel>
float typical_contrast(Array<Pixel, 2> image) {
    constexpr int STRIDE = 4;
    constexpr float LOG_OFFSET = 0.25f;
    const Index height = image.shape[0] - 2 * NEIGHBOUR, width = image.shape[1] - 2 * NEIGHBOUR;
    const Tensor<float, 'm', 'n'> samples((height + STRIDE - 1) / STRIDE, (width + STRIDE - 1) / STRIDE);
    const Tensor<float, 'w'> row(width);
    for (Index y = 0; y < samples.shape[0]; ++y) {
        local_contrast(image, STRIDE * y, row.data);
        float* __restrict sizes = samples[y].data;
        for (Index x = 0; x < samples.shape[1]; ++x) sizes[x] = std::abs(row[STRIDE * x]) + LOG_OFFSET;
    }
    return std::exp(known_mean(samples.size(), [&](Index start, int lanes) ALWAYS_INLINE {
        const Floats sizes = load(samples.data + start, 1, lanes);
        return logarithm(sizes) + 0 * sizes;
    }));
}

// The binomial filter, over the rows that `fill(y, row)` gives one at a time.
template <class Fill>
Tensor<float, 'm', 'n'> smoothed(Index height, Index width, Fill fill) {
    Tensor<float, 'm', 'n'> out(height - 2, width - 2);
    Tensor<float, 4, 'w'> rows(4, width);
    float *upper = rows[0].data, *middle = rows[1].data, *lower = rows[2].data, *columns = rows[3].data;
    for (Index y = 0; y < height; ++y) {
        std::tie(upper, middle, lower) = std::tuple(middle, lower, upper);
        fill(y, lower);
        if (y < 2) continue;
        in_eights(width, [=](Index x) ALWAYS_INLINE {
            store(columns + x, load(upper + x) + load(lower + x) + 2 * load(middle + x));
        });
        in_eights(width - 2, [=, row = out[y - 2].data](Index x) ALWAYS_INLINE {
            store(row + x, (load(columns + x) + load(columns + x + 2) + 2 * load(columns + x + 1)) / 16);
        });
    }
    return out;
}

struct Contrast {
    Tensor<float, 'm', 'n'> image;
    float typical;
};

template <class Pixel>
Contrast even_contrast(Array<Pixel, 2> image, float min_contrast) {
    require_sides(image.shape[0], image.shape[1], 2 * CONTRAST_RIM + LANES + 2);
    const Index width = image.shape[1] - 2 * NEIGHBOUR;
    const float half = std::fmax(typical_contrast(image), min_contrast);
    auto squash = [&](Index y, float* row) {
        local_contrast(image, y, row);
        for (Index x = 0; x < width; ++x) row[x] /= std::abs(row[x]) + half;
    };
    return {smoothed(image.shape[0] - 2 * NEIGHBOUR, width, squash), half};
}

template <class Pixel>
void sample_one(Array<Pixel, 2> pixels, Array<float, 2> points, const float* homography, float pitch, float* values) {
    const Plane<Pixel> image = plane_of(pixels);
    const float middle_x = float(image.width - 1) / 2, middle_y = float(image.height - 1) / 2, scale = 1 / pitch;
    for (Index start = 0; start < points.shape[0]; start += LANES) {
        const int lanes = lanes_left(start, points.shape[0]);
        Projected at = project(homography, load_points(points[start].data, lanes));
        store(values + start, 1, lanes, read_inside(image, at.x * scale + middle_x, at.y * scale + middle_y));
    }
}

template <class Pixel>
Tensor<float, 'B', 'H', 'N'> sample(Tensor<Pixel, 'B', 'h', 'w'> images, Tensor<float, ANY, 'N', 2> points,
                                    Tensor<float, 'B', 'H', 3, 3> homographies, float pitch) {
    require(points.shape[0] == images.shape[0] || points.shape[0] == 1, "points need one set, or one for each image");
    Tensor<float, 'B', 'H', 'N'> values(images.shape[0], homographies.shape[1], points.shape[1]);
    for (Index frame = 0; frame < images.shape[0]; ++frame) {
        Array<float, 2> own_points = points[points.shape[0] == 1 ? 0 : frame];
        for (Index motion = 0; motion < homographies.shape[1]; ++motion) {
            sample_one(images[frame], own_points, homographies[frame][motion].data, pitch, values[frame][motion].data);
        }
    }
    return values;
}
