// Views of memory that the caller owns. The binding has checked their shapes, so indexing does not.
#pragma once

#include <array>
#include <cstdint>

using Index = std::int64_t;
using Byte = std::uint8_t;

// Contiguous, with the last axis running fastest.
template <class T, int Rank>
struct Array {
    T* data;
    std::array<Index, Rank> shape;

    Index size() const {
        Index product = 1;
        for (Index side : shape) product *= side;
        return product;
    }

    decltype(auto) operator[](Index index) const {
        if constexpr (Rank == 1) {
            return (data[index]);
        } else {
            Array<T, Rank - 1> part{data, {}};
            for (int axis = 1; axis < Rank; ++axis) part.shape[axis - 1] = shape[axis];
            part.data += index * part.size();
            return part;
        }
    }
};

template <class T, int Rank>
using Input = Array<const T, Rank>;

// One channel of one frame, in any layout. Offsets within it fit 32 bits.
template <class T>
struct Plane {
    T* data;
    int width, height;
    int x_stride, y_stride;

    T& at(Index x, Index y) const { return data[y * y_stride + x * x_stride]; }
};

template <class T>
Plane<T> plane_of(Array<T, 2> image) {
    int width = int(image.shape[1]);
    return {image.data, width, int(image.shape[0]), 1, width};
}

// [B, C, H, W] in any layout.
template <class T>
struct Frames {
    Plane<T> first;
    Index count, channels;
    Index frame_stride, channel_stride;

    Plane<T> plane(Index frame, Index channel) const {
        Plane<T> moved = first;
        moved.data += frame * frame_stride + channel * channel_stride;
        return moved;
    }
};
