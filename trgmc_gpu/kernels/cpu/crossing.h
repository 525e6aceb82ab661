// Between Python's arguments and a kernel's, by its signature. Tensors cross as DLPack capsules, without a copy.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <limits>

#include "homography.h"

namespace nb = nanobind;
using nb::dlpack::dltensor;

constexpr char CAPSULE[] = "dltensor";  // its name until somebody has taken it

// Reads the arguments of one call, checks their types and shapes, and keeps them alive.
class Arguments {
public:
    explicit Arguments(nb::handle to_capsule) : to_capsule(to_capsule) { lengths.fill(ANY); }

    template <class T, int... Axes>
    void read(nb::handle given, Tensor<T, Axes...>& tensor) {
        const dltensor* found = &checked<T, Axes...>(given);
        if (!is_contiguous(*found)) found = &checked<T, Axes...>(given.attr("contiguous")());
        tensor.data = data_of<T>(*found);
        std::copy_n(found->shape, sizeof...(Axes), tensor.shape.begin());
    }

    template <class T, int... Axes>
    void read(nb::handle given, Frames<T, Axes...>& frames) {
        const dltensor& found = checked<T, Axes...>(given);
        const Index height = found.shape[2], width = found.shape[3];
        const Index x_stride = width > 1 ? found.strides[3] : 0, y_stride = height > 1 ? found.strides[2] : 0;
        const Index span = (width - 1) * x_stride + (height - 1) * y_stride;
        require(span < std::numeric_limits<std::int32_t>::max(), "frames are spread too widely in memory");
        const Plane<T> first{data_of<T>(found), int(width), int(height), int(x_stride), int(y_stride)};
        frames = {{first, found.shape[0], found.shape[1], found.strides[0], found.strides[1]}};
    }

    void read(nb::handle camera, Lens& lens) {
        if (nb::hasattr(camera, "k1")) read(camera.attr("numbers"), lens.numbers());
    }

    template <class... Parts>
    void read(nb::handle given, std::tuple<Parts&...> parts) {
        require(nb::len(given) == sizeof...(Parts), "tuples have the wrong length");
        int index = 0;
        std::apply([&](auto&... part) { (read(given[index++], part), ...); }, parts);
    }

    template <class T>
    void read(nb::handle given, std::vector<T>& items) {
        for (nb::handle item : given) read(item, items.emplace_back());
    }

    template <class T>
    void read(nb::handle given, T& value) {
        if constexpr (Record<T>) {
            read(given, value.fields());
        } else if constexpr (std::is_arithmetic_v<T>) {
            require(nb::try_cast(given, value), "numbers have the wrong type");
        } else {  // settings, which are all floats
            float numbers[sizeof(T) / sizeof(float)];
            require(nb::len(given) == std::size(numbers), "settings have the wrong length");
            for (std::size_t index = 0; index < std::size(numbers); ++index) read(given[index], numbers[index]);
            std::memcpy(&value, numbers, sizeof value);
        }
    }

private:
    template <class T, int... Axes>
    const dltensor& checked(nb::handle given) {
        const nb::object& capsule = held.emplace_back(to_capsule(given));
        const dltensor& found = *static_cast<dltensor*>(PyCapsule_GetPointer(capsule.ptr(), CAPSULE));
        require(found.device.device_type == nb::device::cpu::value, "tensors must be on the CPU");
        require(found.dtype == nb::dtype<T>(), "tensors have the wrong type");
        require(found.ndim == sizeof...(Axes), "tensors have the wrong number of axes");
        const Index* length = found.shape;
        for (int axis : {Axes...}) {
            if (axis >= 'a') require_sides(*length, *length, 1);
            if (axis >= 'A' && lengths[axis] == ANY) lengths[axis] = *length;
            require(axis == ANY || *length == (axis >= 'A' ? lengths[axis] : axis), "tensors have the wrong shape");
            ++length;
        }
        return found;
    }

    template <class T>
    static T* data_of(const dltensor& found) {
        const auto address = reinterpret_cast<std::uintptr_t>(found.data) + found.byte_offset;
        require(address % alignof(T) == 0, "tensors are not aligned in memory");
        return reinterpret_cast<T*>(address);
    }

    static bool is_contiguous(const dltensor& found) {
        for (Index axis = found.ndim - 1, stride = 1; axis >= 0; stride *= found.shape[axis--]) {
            if (found.shape[axis] > 1 && stride > 0 && found.strides[axis] != stride) return false;
        }
        return true;
    }

    nb::handle to_capsule;
    std::array<Index, 'z' + 1> lengths;
    std::vector<nb::object> held;
};

// Turns a kernel's result into tensors and tuples of them.
struct Results {
    nb::handle from_capsule;

    template <class T, int... Axes>
    nb::object operator()(Tensor<T, Axes...>& tensor) const {
        struct Managed {  // it begins as DLPack's does
            dltensor described;
            void* context;
            void (*release)(Managed*);
            Tensor<T, Axes...> tensor;
            Index strides[sizeof...(Axes)];
        };
        auto* own = new Managed{{}, nullptr, [](Managed* self) { delete self; }, tensor, {}};
        for (Index axis = sizeof...(Axes) - 1, stride = 1; axis >= 0; stride *= tensor.shape[axis--]) {
            own->strides[axis] = stride;
        }
        own->described = {tensor.data,
                          {nb::device::cpu::value, 0},
                          sizeof...(Axes),
                          nb::dtype<T>(),
                          own->tensor.shape.data(),
                          own->strides,
                          0};
        auto release_if_untaken = [](PyObject* capsule) {
            if (PyCapsule_IsValid(capsule, CAPSULE))
                delete static_cast<Managed*>(PyCapsule_GetPointer(capsule, CAPSULE));
        };
        return from_capsule(nb::steal(PyCapsule_New(own, CAPSULE, release_if_untaken)));
    }

    nb::object operator()(Record auto& record) const {
        return std::apply([this](auto&... field) { return nb::make_tuple((*this)(field)...); }, record.fields());
    }

    template <class T>
    nb::object operator()(std::vector<T>& items) const {
        nb::list list;
        for (T& item : items) list.append((*this)(item));
        return list;
    }
};

// Other threads go on while the kernel runs.
template <class Result, class... Parameters>
nb::object call(Result (*kernel)(Parameters...), nb::handle given, nb::handle to_capsule, nb::handle from_capsule) {
    Arguments arguments(to_capsule);
    std::tuple<std::decay_t<Parameters>...> values;
    arguments.read(given, std::apply([](auto&... each) { return std::tie(each...); }, values));
    auto run = [&] {
        nb::gil_scoped_release unlocked;
        return std::apply(kernel, values);
    };
    if constexpr (std::is_void_v<Result>) {
        return run(), nb::none();
    } else {
        Result result = run();
        return Results{from_capsule}(result);
    }
}
