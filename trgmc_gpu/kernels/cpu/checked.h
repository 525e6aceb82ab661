// Between NumPy's arrays and the kernels' views. Nothing that would lead a kernel out of bounds gets past here.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <limits>
#include <memory>
#include <stdexcept>
#include <string>

#include "arrays.h"

namespace nb = nanobind;

using Given = nb::ndarray<nb::ro, nb::device::cpu>;
using Writable = nb::ndarray<nb::device::cpu>;
constexpr Index ANY = -1;
constexpr Index MAX_IMAGE_SIDE = 1 << 15;  // floats then hold a pixel's place exactly, and 32 bits its offset

inline void require(bool holds, const char* name, const char* complaint) {
    if (!holds) throw std::invalid_argument(std::string(name) + " " + complaint);
}

template <class T, class Source>
T* data_of(const Source& array, const char* name, std::size_t rank) {
    require(array.dtype() == nb::dtype<std::remove_const_t<T>>(), name, "has the wrong type");
    require(array.ndim() == rank, name, "has the wrong number of axes");
    require(reinterpret_cast<std::uintptr_t>(array.data()) % alignof(T) == 0, name, "is not aligned in memory");
    return static_cast<T*>(array.data());
}

template <class T, class... Sides>
Input<T, sizeof...(Sides)> input(const Given& array, const char* name, Sides... sides) {
    constexpr int rank = sizeof...(Sides);
    Input<T, rank> view{data_of<const T>(array, name, rank), {Index(sides)...}};
    Index stride = 1;
    for (int axis = rank - 1; axis >= 0; --axis) {
        Index side = array.shape(axis);
        require(view.shape[axis] == ANY || view.shape[axis] == side, name, "has the wrong shape");
        require(side == 1 || array.size() == 0 || array.stride(axis) == stride, name, "is not contiguous");
        view.shape[axis] = side;
        stride *= side;
    }
    return view;
}

inline void require_size(Index width, Index height, Index min_side, const char* name) {
    require(std::min(width, height) >= min_side, name, "are too small");
    require(std::max(width, height) <= MAX_IMAGE_SIDE, name, "are too large");
}

template <class T>
Input<T, 3> images_of(const Given& array, Index min_side) {
    auto images = input<T>(array, "images", ANY, ANY, ANY);
    require_size(images.shape[2], images.shape[1], min_side, "images");
    return images;
}

// Of consecutive images.
template <class T>
Index pairs_in(Input<T, 3> images) {
    require(images.shape[0] > 0, "images", "need a first one");
    return images.shape[0] - 1;
}

template <class T, class Source>
Frames<T> frames_of(const Source& array, const char* name) {
    T* data = data_of<T>(array, name, 4);
    Index height = array.shape(2), width = array.shape(3);
    require_size(width, height, 1, name);
    Index x_stride = width > 1 ? array.stride(3) : 0, y_stride = height > 1 ? array.stride(2) : 0;
    constexpr Index limit = std::numeric_limits<std::int32_t>::max();
    require(std::min(x_stride, y_stride) >= 0 && std::max(x_stride, y_stride) < limit, name, "have unusable strides");
    require((width - 1) * x_stride + (height - 1) * y_stride < limit, name, "are spread too widely in memory");
    Plane<T> first{data, int(width), int(height), int(x_stride), int(y_stride)};
    return {first, Index(array.shape(0)), Index(array.shape(1)), array.stride(0), array.stride(1)};
}

template <int Rank>
void require_indices(Input<Index, Rank> indices, Index count, const char* name) {
    for (Index entry = 0, size = indices.size(); entry < size; ++entry) {
        require(indices.data[entry] >= 0 && indices.data[entry] < count, name, "are out of range");
    }
}

// New arrays, which Python gets as a list in the order in which they were made.
class Results {
public:
    template <class T, class... Sides>
    Array<T, sizeof...(Sides)> add(Sides... sides) {
        Array<T, sizeof...(Sides)> array{nullptr, {Index(sides)...}};
        std::unique_ptr<T[]> memory(new T[array.size()]);
        nb::capsule owner(memory.get(), [](void* data) noexcept { delete[] static_cast<T*>(data); });
        array.data = memory.release();
        arrays.append(nb::cast(nb::ndarray<nb::numpy, T>(array.data, {std::size_t(sides)...}, owner)));
        return array;
    }

    // Runs the kernel that fills them, while other threads go on.
    template <class Work>
    nb::list filled_by(Work work) {
        {
            nb::gil_scoped_release unlocked;
            work();
        }
        return arrays;
    }

private:
    nb::list arrays;
};
