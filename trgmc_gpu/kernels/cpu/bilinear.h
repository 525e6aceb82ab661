// Reading an image between its pixels. Whatever the coordinates are, only pixels of the image are touched.
#pragma once

#include "lanes.h"

// Where eight places fall in a plane, with its border repeated. It serves every plane of the same layout.
struct Taps {
    int next_column, next_row;
    Floats right, down;
    Ints offsets;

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
    }

    // The `Word` that starts at each place's top-left pixel.
    template <class Word, class Vector, class Pixel>
    INLINE Vector gather(const Pixel* data) const {
        using Lane = std::decay_t<decltype(Vector{}[0])>;
        auto word = [&](int lane) {
            Word value;
            std::memcpy(&value, data + std::uint32_t(offsets[lane]), sizeof value);
            return Lane(value);
        };
        return Vector{word(0), word(1), word(2), word(3), word(4), word(5), word(6), word(7)};
    }

    // The pixels to the left and to the right of each place.
    INLINE std::array<Floats, 2> pair(const float* row) const {
        return {gather<float, Floats>(row), gather<float, Floats>(row + next_column)};
    }

    INLINE std::array<Floats, 2> pair(const Byte* row) const {
        if (next_column != 1)
            return {to_floats(gather<Byte, Ints>(row)), to_floats(gather<Byte, Ints>(row + next_column))};
        Ints both = gather<std::uint16_t, Ints>(row);
        return {to_floats(both & 255), to_floats(both >> 8)};
    }

    INLINE Floats blend(const std::array<Floats, 2>& upper, const std::array<Floats, 2>& lower) const {
        return between(between(upper[0], upper[1], right), between(lower[0], lower[1], right), down);
    }
};

// Grey levels. They are unknown beyond the centres of the outermost pixels, and beside an unknown pixel.
template <class Pixel>
INLINE Floats read_inside(const Plane<const Pixel>& plane, Floats x, Floats y) {
    const Taps taps(plane, x, y);
    const auto upper = taps.pair(plane.data), lower = taps.pair(plane.data + taps.next_row);
    Ints is_seen = (x >= 0) & (x <= float(plane.width - 1)) & (y >= 0) & (y <= float(plane.height - 1));
    if (std::is_same_v<Pixel, Byte>) is_seen &= smaller(smaller(upper[0], upper[1]), smaller(lower[0], lower[1])) > 0;
    return Floats(Ints(taps.blend(upper, lower)) | ~is_seen);  // all ones is a NaN
}
