// Eight numbers at a time, in the compiler's own vector types: one source serves SSE2, AVX2 and NEON.
#pragma once

#include <cmath>
#include <cstring>
#include <limits>
#include <type_traits>

#include "arrays.h"

#define ALWAYS_INLINE __attribute__((always_inline))
#define INLINE inline ALWAYS_INLINE

constexpr int LANES = 8;
using Floats = float __attribute__((vector_size(4 * LANES)));
using Ints = std::int32_t __attribute__((vector_size(4 * LANES)));  // a comparison gives -1 for true

constexpr float UNKNOWN = std::numeric_limits<float>::quiet_NaN();
constexpr float INFINITE_VALUE = std::numeric_limits<float>::infinity();
constexpr Floats RAMP = {0, 1, 2, 3, 4, 5, 6, 7};

INLINE Floats all(float value) { return Floats{value, value, value, value, value, value, value, value}; }
INLINE Floats to_floats(Ints values) { return __builtin_convertvector(values, Floats); }
INLINE Ints truncated(Floats values) { return __builtin_convertvector(values, Ints); }

INLINE Floats choose(Ints mask, Floats chosen, Floats otherwise) {
    return Floats((mask & Ints(chosen)) | (~mask & Ints(otherwise)));
}
INLINE Floats or_zero(Ints mask, Floats values) { return Floats(mask & Ints(values)); }
INLINE Ints is_known(Floats values) { return values == values; }
INLINE Floats absolute(Floats values) { return Floats(Ints(values) & 0x7fffffff); }

// Each lane takes the one that its index, from 0 to 7, names.
INLINE Floats permuted(Floats values, Ints indices) {
#if defined(__clang__)
    auto at = [&](int lane) { return values[indices[lane]]; };
    return Floats{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)};
#else
    return __builtin_shuffle(values, indices);
#endif
}

// Where either is NaN, `smaller` and `larger` give the second. GCC does not find these instructions by itself.
#if defined(__AVX2__)
INLINE Floats smaller(Floats first, Floats second) { return __builtin_ia32_minps256(first, second); }
INLINE Floats larger(Floats first, Floats second) { return __builtin_ia32_maxps256(first, second); }
INLINE bool are_all(Ints mask) { return __builtin_ia32_movmskps256(Floats(mask)) == 255; }
#else
INLINE Floats smaller(Floats first, Floats second) { return first < second ? first : second; }
INLINE Floats larger(Floats first, Floats second) { return first > second ? first : second; }
INLINE bool are_all(Ints mask) {
    using Words = std::int64_t __attribute__((vector_size(4 * LANES)));
    const Words halves = Words(mask & __builtin_shufflevector(mask, mask, 4, 5, 6, 7, 0, 1, 2, 3));
    return (halves[0] & halves[1]) == -1;
}
#endif

// NaN becomes `low`, so that the result is always safe to turn into an index.
INLINE Floats clamped(Floats values, float low, float high) { return smaller(larger(values, all(low)), all(high)); }
INLINE float clamped(float value, float low, float high) { return value > low ? std::min(value, high) : low; }

constexpr auto known_or_zero = [](float value) { return value == value ? value : 0; };
INLINE Floats finite_or_zero(Floats values) { return or_zero(absolute(values) < INFINITE_VALUE, values); }

template <class Fraction>
INLINE Floats between(Floats first, Floats second, Fraction fraction) {
    return first + fraction * (second - first);
}

INLINE Floats root(Floats values) {
    Floats roots;
#pragma GCC unroll 1  // or it is unrolled before the compiler sees that it is one instruction
    for (int lane = 0; lane < LANES; ++lane) roots[lane] = std::sqrt(values[lane]);
    return roots;
}

INLINE Floats length(Floats x, Floats y) { return root(x * x + y * y); }

// For positive values, within 1e-6. The series is that of the inverse hyperbolic tangent.
INLINE Floats logarithm(Floats values) {
    const Ints exponent = ((Ints(values) & 0x7fffffff) - 0x3f3504f3) >> 23;  // which leaves 0.7 to 1.4
    const Floats rest = Floats((Ints(values) & 0x7fffffff) - exponent * (1 << 23));
    const Floats ratio = (rest - 1) / (rest + 1), square = ratio * ratio;
    return 0.6931472f * to_floats(exponent) + ratio * (2 + square * (0.666556f + square * 0.412020f));
}

INLINE float sum(Floats values) {
    values += __builtin_shufflevector(values, values, 4, 5, 6, 7, 0, 1, 2, 3);
    values += __builtin_shufflevector(values, values, 2, 3, 0, 1, 6, 7, 4, 5);
    return values[0] + values[1];
}

INLINE float largest(Floats values) {
    values = larger(values, __builtin_shufflevector(values, values, 4, 5, 6, 7, 0, 1, 2, 3));
    values = larger(values, __builtin_shufflevector(values, values, 2, 3, 0, 1, 6, 7, 4, 5));
    return std::max(values[0], values[1]);
}

// The sum of each of eight vectors.
INLINE Floats sums(const std::array<Floats, LANES>& each) {
    auto pairs = [](Floats first, Floats second) {
        return __builtin_shufflevector(first, second, 0, 2, 8, 10, 4, 6, 12, 14) +
               __builtin_shufflevector(first, second, 1, 3, 9, 11, 5, 7, 13, 15);
    };
    Floats low = pairs(pairs(each[0], each[1]), pairs(each[2], each[3]));
    Floats high = pairs(pairs(each[4], each[5]), pairs(each[6], each[7]));
    return __builtin_shufflevector(low, high, 0, 1, 2, 3, 8, 9, 10, 11) +
           __builtin_shufflevector(low, high, 4, 5, 6, 7, 12, 13, 14, 15);
}

INLINE int lanes_left(Index start, Index count) { return int(std::min<Index>(LANES, count - start)); }

typedef Floats UnalignedFloats __attribute__((aligned(4), may_alias));
INLINE Floats load(const float* from) { return *reinterpret_cast<const UnalignedFloats*>(from); }
INLINE void store(float* to, Floats values) { *reinterpret_cast<UnalignedFloats*>(to) = values; }

INLINE Floats load(const Byte* from) {
    return to_floats(Ints{from[0], from[1], from[2], from[3], from[4], from[5], from[6], from[7]});
}

// The first `count` lanes, `stride` apart.
template <class T>
INLINE Floats load(const T* from, Index stride, int count) {
    if (stride == 1 && count == LANES) return load(from);
    auto at = [=](int lane) -> std::common_type_t<T, int> { return lane < count ? from[lane * stride] : 0; };
    using Vector = std::conditional_t<std::is_same_v<T, float>, Floats, Ints>;
    return __builtin_convertvector((Vector{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)}), Floats);
}

// Calls `work(x)` for each eight of at least as many. The last eight overlap those before.
template <class Work>
INLINE void in_eights(Index count, Work work) {
    for (Index x = 0; x < count - LANES; x += LANES) work(x);
    work(count - LANES);
}

// In a grey frame of bytes, 0 marks what is unknown.
INLINE float grey_level(float pixel) { return pixel; }
INLINE float grey_level(Byte pixel) { return pixel ? pixel : UNKNOWN; }
INLINE Floats or_unknown(Floats levels) { return Floats(Ints(levels) | (levels == 0)); }
INLINE Floats load_levels(const float* from, int count = LANES) { return load(from, 1, count); }
INLINE Floats load_levels(const Byte* from, int count = LANES) { return or_unknown(load(from, 1, count)); }

// Of the values that `eight(start, lanes)` gives and that are no NaN.
template <class Eight>
INLINE float known_mean(Index count, Eight eight) {
    Floats total = {}, known = {};
    for (Index start = 0; start < count; start += LANES) {
        const Floats values = count - start < LANES ? eight(start, int(count - start)) : eight(start, LANES);
        const Ints counts = is_known(values) & (RAMP < float(count - start));
        total += or_zero(counts, values);
        known += or_zero(counts, all(1));
    }
    return sum(total) / sum(known);
}

INLINE Ints load_flags(const bool* from, int count) { return load(reinterpret_cast<const Byte*>(from), 1, count) != 0; }

INLINE void store(float* to, Index stride, int count, Floats values) {
    if (stride == 1 && count == LANES) return store(to, values);
    for (int lane = 0; lane < count; ++lane) to[lane * stride] = values[lane];
}

// Rounded to the nearest. The values must lie in 0 to 255.
INLINE void store(Byte* to, Index stride, int count, Floats values) {
    using Bytes = Byte __attribute__((vector_size(4 * LANES)));
    Bytes wide = Bytes(truncated(values + 0.5f));
    auto bytes = __builtin_shufflevector(wide, wide, 0, 4, 8, 12, 16, 20, 24, 28);
    if (stride == 1 && count == LANES) {
        std::memcpy(to, &bytes, LANES);
    } else {
        for (int lane = 0; lane < count; ++lane) to[lane * stride] = bytes[lane];
    }
}

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "bytes are packed and unpacked by their place in a word");
