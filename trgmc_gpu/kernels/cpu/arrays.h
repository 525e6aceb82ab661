// Arrays, and the kernels' arguments and results. Indexing checks nothing.
#pragma once

#include <algorithm>
#include <array>
#include <concepts>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <tuple>
#include <utility>
#include <vector>

using Index = std::int64_t;
using Byte = std::uint8_t;

constexpr int ANY = -1;
constexpr Index MAX_IMAGE_SIDE = 1 << 15;  // floats then hold a pixel's place exactly, and 32 bits its offset

inline void require(bool holds, const char* complaint) {
    if (!holds) throw std::invalid_argument(complaint);
}

inline void require_sides(Index height, Index width, Index min_side) {
    require(std::min(width, height) >= min_side, "images are too small");
    require(std::max(width, height) <= MAX_IMAGE_SIDE, "images are too large");
}

// A view. It is contiguous, with the last axis running fastest.
template <class T, int Rank>
struct Array {
    T* data = nullptr;
    std::array<Index, Rank> shape = {};

    Index size() const {
        Index product = 1;
        for (Index side : shape) product *= side;
        return product;
    }

    T* begin() const { return data; }
    T* end() const { return data + size(); }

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

template <int Rank>
void require_indices(Array<Index, Rank> indices, Index count) {
    for (Index index : indices) require(index >= 0 && index < count, "indices are out of range");
}

// An array that keeps its memory alive. Arguments from Python must have these `Axes`: a number is a length, and a
// letter is one that all the arguments of a call share. A small letter is the side of an image, which has limits.
template <class T, int... Axes>
struct Tensor : Array<T, sizeof...(Axes)> {
    using View = Array<T, sizeof...(Axes)>;
    std::shared_ptr<T[]> memory;

    Tensor() = default;
    Tensor(View view) : View(view) {}  // whose owner must outlive it
    template <int... Others>
    Tensor(const Tensor<T, Others...>& other) : View(other), memory(other.memory) {}
    Tensor(std::integral auto... sides) : View{nullptr, {Index(sides)...}} { allocate(); }

    void allocate() { memory.reset(this->data = new T[this->size()]); }

    Tensor copy() const {
        Tensor other = *this;
        other.allocate();
        std::copy(this->begin(), this->end(), other.data);
        return other;
    }

    // As a batch of one.
    Tensor row(Index index) const {
        Tensor one = *this;
        one.shape[0] = 1;
        one.data += index * one.size();
        return one;
    }
};

// The twin of a named tuple in Python, whose `fields` it lists in their order.
template <class T>
concept Record = requires(T record) { record.fields(); };

template <class T, int... Axes>
void put_row(Tensor<T, Axes...>& batch, Tensor<T, Axes...>& one, Index row, Index rows) {
    if (row == 0) {
        batch.shape = one.shape;
        batch.shape[0] = rows;
        batch.allocate();
    }
    std::copy(one.begin(), one.end(), batch.data + row * one.size());
}

template <Record Fields>
void put_row(Fields& batch, Fields& one, Index row, Index rows) {
    auto from = [&](auto&... to) {
        std::apply([&](auto&... own) { (put_row(to, own, row, rows), ...); }, one.fields());
    };
    std::apply(from, batch.fields());
}

// Runs a stage frame by frame, so that its pixels stay in the cache, and joins the batches of one that it gives.
template <class Work>
auto frame_by_frame(Index count, Work work) {
    require(count > 0, "frames must not be empty");
    if (count == 1) return work(0);
    decltype(work(0)) batch;
    for (Index frame = 0; frame < count; ++frame) {
        auto one = work(frame);
        put_row(batch, one, frame, count);
    }
    return batch;
}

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
struct Strided {
    Plane<T> first;
    Index count, channels;
    Index frame_stride, channel_stride;

    Plane<T> plane(Index frame, Index channel) const {
        Plane<T> moved = first;
        moved.data += frame * frame_stride + channel * channel_stride;
        return moved;
    }
};

// The same as an argument, whose `Axes` are checked as those of a `Tensor` are.
template <class T, int... Axes>
struct Frames : Strided<T> {};
