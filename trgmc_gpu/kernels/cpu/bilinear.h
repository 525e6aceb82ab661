// Reading an image between its pixels. Whatever the coordinates are, only pixels of the image are touched.
#pragma once

#include "lanes.h"

// Where eight places fall in a plane, with its border repeated. It serves every plane of the same layout.
struct Taps {
    int next_column, next_row;
    Floats right, down;
    Ints offsets;
    bool is_run;  // they lie side by side in one row, as they mostly do where the scale is near 1

    Taps() = default;

    template <class Pixel>
    INLINE Taps(const Plane<Pixel>& plane, Floats x, Floats y)
        : next_column(plane.width > 1 ? plane.x_stride : 0), next_row(plane.height > 1 ? plane.y_stride : 0) {
        x = clamped(x, 0, float(plane.width - 1));
        y = clamped(y, 0, float(plane.height - 1));
        Ints left = truncated(smaller(x, all(float(std::max(plane.width - 2, 0)))));
        Ints top = truncated(smaller(y, all(float(std::max(plane.height - 2, 0)))));
        right = x - to_floats(left);
        down = y - to_floats(top);
        offsets = top * plane.y_stride + left * plane.x_stride;
        is_run = are_all(offsets == offsets[0] + truncated(RAMP) * plane.x_stride) && next_column;
    }

    // The `Word` that starts at a place's top-left pixel.
    template <class Word, class Pixel>
    INLINE Word word_at(const Pixel* data, int lane) const {
        Word value;
        std::memcpy(&value, data + std::uint32_t(offsets[lane]), sizeof value);
        return value;
    }

    template <class Word, class Vector, class Pixel>
    INLINE Vector gather(const Pixel* data) const {
        auto word = [&](int lane) -> std::decay_t<decltype(Vector{}[0])> { return word_at<Word>(data, lane); };
        return Vector{word(0), word(1), word(2), word(3), word(4), word(5), word(6), word(7)};
    }

    // The pixels to the left and to the right of each place.
    INLINE std::array<Floats, 2> pair(const float* row) const {
        if (next_column != 1) return {gather<float, Floats>(row), gather<float, Floats>(row + next_column)};
        if (is_run) return {load(row + offsets[0]), load(row + offsets[0] + 1)};
        using Pairs = double __attribute__((vector_size(4 * LANES)));
        auto at = [&](int lane) { return word_at<double>(row, lane); };
        const Floats low = Floats(Pairs{at(0), at(1), at(4), at(5)}), high = Floats(Pairs{at(2), at(3), at(6), at(7)});
        return {__builtin_shufflevector(low, high, 0, 2, 8, 10, 4, 6, 12, 14),
                __builtin_shufflevector(low, high, 1, 3, 9, 11, 5, 7, 13, 15)};
    }

    INLINE std::array<Floats, 2> pair(const Byte* row) const {
        if (next_column != 1)
            return {to_floats(gather<Byte, Ints>(row)), to_floats(gather<Byte, Ints>(row + next_column))};
        if (is_run) return {load(row + offsets[0]), load(row + offsets[0] + 1)};
        Ints both = gather<std::uint16_t, Ints>(row);
        return {to_floats(both & 255), to_floats(both >> 8)};
    }

    INLINE Floats blend(const std::array<Floats, 2>& upper, const std::array<Floats, 2>& lower) const {
        return between(between(upper[0], upper[1], right), between(lower[0], lower[1], right), down);
    }

    template <class Pixel>
    INLINE Floats read(const Pixel* plane) const {
        return blend(pair(plane), pair(plane + next_row));
    }
};

// Grey levels. They are unknown beyond the centres of the outermost pixels, and beside an unknown pixel.
template <class Pixel>
INLINE Floats read_inside(const Plane<Pixel>& plane, Floats x, Floats y) {
    const Taps taps(plane, x, y);
    const auto upper = taps.pair(plane.data), lower = taps.pair(plane.data + taps.next_row);
    Ints is_seen = (x >= 0) & (x <= float(plane.width - 1)) & (y >= 0) & (y <= float(plane.height - 1));
    if (std::is_same_v<Pixel, Byte>) is_seen &= smaller(smaller(upper[0], upper[1]), smaller(lower[0], lower[1])) > 0;
    return Floats(Ints(taps.blend(upper, lower)) | ~is_seen);  // all ones is a NaN
}

// The rows of some planes, resized. Rows of the source are widened as they are reached.
class StretchedRows {
public:
    StretchedRows(int planes, Index columns, int width, int height, bool between_corners)
        : height(height),
          padded(width + LANES),
          between_corners(between_corners),
          upper(planes * padded),
          lower(upper),
          points(columns + LANES + 1) {
        for (int x = 0; x < width; x += LANES) {
            Places& eight = places.emplace_back(Places{place_of(x, width, columns).before, {}, {}});
            for (int lane = 0; lane < lanes_left(x, width); ++lane) {
                const Place place = place_of(x + lane, width, columns);
                eight.onward[lane] = place.before - eight.first;
                eight.fraction[lane] = place.fraction;
            }
            are_near &= are_all(eight.onward < LANES);
        }
    }

    // From the top down.
    void move_to(Array<float, 3> source, int y) {
        const Place next = place_of(y, height, source.shape[1]);
        if (y == 0 || next.before != row.before) {
            y > 0 && next.before == row.after ? std::swap(upper, lower) : widen(source, next.before, upper);
            widen(source, next.after, lower);
        }
        row = next;
    }

    struct Row {
        const float *upper, *lower;
        float fraction;

        INLINE Floats at(Index x) const { return between(load(upper + x), load(lower + x), fraction); }
    };

    Row plane(int number) const { return {&upper[number * padded], &lower[number * padded], row.fraction}; }

private:
    struct Place {
        int before, after;
        float fraction;
    };

    Place place_of(int pixel, int pixels, Index points) const {
        double place = std::max((pixel + 0.5) * double(points) / pixels - 0.5, 0.0);
        if (between_corners) place = pixels > 1 ? pixel * double(points - 1) / (pixels - 1) : 0;
        return {int(place), std::min(int(place) + 1, int(points - 1)), float(place - int(place))};
    }

    struct Places {
        int first;
        Ints onward;
        Floats fraction;
    };

    void widen(Array<float, 3> source, Index y, std::vector<float>& out) {
        for (Index plane = 0; plane < source.shape[0]; ++plane) {
            const Array<float, 1> own = source[plane][y];
            *std::copy(own.begin(), own.end(), points.data()) = own.end()[-1];
            float* next = &out[plane * padded];
            for (const auto& [first, onward, fraction] : places) {
                auto from = [&, &onward = onward](const float* start) {
                    auto at = [&](int lane) { return start[onward[lane]]; };
                    return are_near ? permuted(load(start), onward)
                                    : Floats{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
                };
                store(std::exchange(next, next + LANES),
                      between(from(&points[first]), from(&points[first + 1]), fraction));
            }
        }
    }

    int height, padded;
    bool between_corners;
    bool are_near = true;  // whether each eight places lie within eight points, as they do unless rows shrink
    std::vector<Places> places;
    std::vector<float> upper, lower, points;
    Place row{};
};
