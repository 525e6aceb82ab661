// Warping whole frames, and filling in what they leave uncovered.
#pragma once

#include "bilinear.h"

struct Fade {
    float start, stop;
};

constexpr float MIN_RAY_DEPTH = 1e-9f;  // a ray that points backwards is sent far outside

using Interleaved = std::array<Floats, 3>;  // eight pixels of RGB, in the order in which decoders give them

INLINE Interleaved interleaved(Floats red, Floats green, Floats blue) {
    const Floats first = __builtin_shufflevector(red, green, 0, 8, 1, 9, 2, 10, 3, 11);
    const Floats second = __builtin_shufflevector(red, green, 3, 11, 4, 12, 5, 13, 6, 14);
    const Floats third = __builtin_shufflevector(red, green, 5, 13, 6, 14, 7, 15, 7, 15);
    return {__builtin_shufflevector(first, blue, 0, 1, 8, 2, 3, 9, 4, 5),
            __builtin_shufflevector(second, blue, 10, 0, 1, 11, 2, 3, 12, 4),
            __builtin_shufflevector(third, blue, 1, 13, 2, 3, 14, 4, 5, 15)};
}

INLINE std::array<Floats, 3> separated(const Interleaved& rgb) {
    const Floats red = __builtin_shufflevector(rgb[0], rgb[1], 0, 3, 6, 9, 12, 15, 0, 0);
    const Floats green = __builtin_shufflevector(rgb[0], rgb[1], 1, 4, 7, 10, 13, 0, 0, 0);
    const Floats blue = __builtin_shufflevector(rgb[0], rgb[1], 2, 5, 8, 11, 14, 0, 0, 0);
    return {__builtin_shufflevector(red, rgb[2], 0, 1, 2, 3, 4, 5, 10, 13),
            __builtin_shufflevector(green, rgb[2], 0, 1, 2, 3, 4, 8, 11, 14),
            __builtin_shufflevector(blue, rgb[2], 0, 1, 2, 3, 4, 9, 12, 15)};
}

INLINE Interleaved tripled(Floats values) {
    return {__builtin_shufflevector(values, values, 0, 0, 0, 1, 1, 1, 2, 2),
            __builtin_shufflevector(values, values, 2, 3, 3, 3, 4, 4, 4, 5),
            __builtin_shufflevector(values, values, 5, 5, 6, 6, 6, 7, 7, 7)};
}

INLINE Interleaved read_packed(const Taps& taps, const Byte* frame) {
    if (taps.is_run) {
        const Interleaved right = tripled(taps.right), down = tripled(taps.down);
        auto part = [&](int n) {
            auto along = [&](const Byte* row) { return between(load(row), load(row + 3), right[n]); };
            const Byte* upper = frame + taps.offsets[0] + n * LANES;
            return between(along(upper), along(upper + taps.next_row), down[n]);
        };
        return {part(0), part(1), part(2)};
    }
    // One word holds all the channels of a pixel. The second starts early, so as to end with its pixel.
    auto words = [&](const Byte* row) -> std::array<Ints, 2> {
        return {taps.gather<std::int32_t, Ints>(row), taps.gather<std::int32_t, Ints>(row + 2) >> 8};
    };
    const auto upper = words(frame), lower = words(frame + taps.next_row);
    auto channel = [&](int shift) {
        auto level = [shift](Ints word) { return to_floats((word >> shift) & 255); };
        return taps.blend({level(upper[0]), level(upper[1])}, {level(lower[0]), level(lower[1])});
    };
    return interleaved(channel(0), channel(8), channel(16));
}

template <class Pixel>
bool is_packed(const Strided<Pixel>& frames) {
    return sizeof(Pixel) == 1 && frames.channels == 3 && frames.channel_stride == 1 && frames.first.x_stride == 3;
}

constexpr Byte OPAQUE = 255;

// The value of rank `middle` in each lane, by odd-even transposition.
Floats ranked(std::vector<Floats>& values, Floats middle) {
    const Index count = values.size();
    for (Index turn = 0; turn < count; ++turn) {
        for (Index low = turn % 2; low + 1 < count; low += 2) {
            Floats least = smaller(values[low], values[low + 1]);
            values[low + 1] = larger(values[low], values[low + 1]);
            values[low] = least;
        }
    }
    Floats chosen = {};
    for (Index rank = 0; rank < count; ++rank) chosen = choose(middle == float(rank), values[rank], chosen);
    return finite_or_zero(chosen);
}

bool is_opaque(const Byte* coverage, int count) {
    std::uint64_t word = ~std::uint64_t(0);
    count == LANES ? std::memcpy(&word, coverage, LANES) : std::memcpy(&word, coverage, count);
    return ~word == 0;
}

// Eight pixels of an output row, and where they lie in the source.
struct Landing {
    Floats column, row, coverage;
    Taps taps;
};

// Calls `work(x, lanes, item)` for the items along a row. In all but the last, `lanes` is known when compiling.
template <class Item, class Work>
INLINE void along_row(const Item* item, Index width, Work work) {
    Index x = 0;
    for (; x + LANES <= width; x += LANES) work(x, LANES, *item++);
    if (x < width) work(x, int(width - x), *item);
}

// Calls `draw(frame, y, landings)` for each row of an output of that size.
template <class Pixel, class Draw>
INLINE void for_each_row(const Strided<Pixel>& frames, Array<float, 4> rays, Fade fade, int width, int height,
                         Draw draw) {
    const float half_width = float(frames.first.width) / 2, half_height = float(frames.first.height) / 2;
    const float per_fade = 1 / (fade.stop - fade.start);
    const Plane<Pixel> layout = frames.first;
    StretchedRows row_rays(3, rays.shape[3], width, height, true);
    std::vector<Landing> landings((width + LANES - 1) / LANES);
    for (Index frame = 0; frame < frames.count; ++frame) {
        for (int y = 0; y < height; ++y) {
            row_rays.move_to(rays[frame], y);
            const auto across = row_rays.plane(0), down = row_rays.plane(1), depth = row_rays.plane(2);
            Landing* next = landings.data();
            for (int x = 0; x < width; x += LANES, ++next) {
                const Floats per_depth = 1 / larger(depth.at(x), all(MIN_RAY_DEPTH));
                const Floats column = across.at(x) * per_depth * half_width;  // pixels from the centre
                const Floats row = down.at(x) * per_depth * half_height;
                const Floats inset = smaller(half_width - absolute(column), half_height - absolute(row));
                next->coverage = clamped((inset - fade.start) * per_fade, 0, 1);
                next->column = column + (half_width - 0.5f);
                next->row = row + (half_height - 0.5f);
                next->taps = Taps(layout, next->column, next->row);
            }
            draw(frame, y, landings.data());
        }
    }
}

template <class Pixel>
Tensor<Byte, 'B', 'y', 'x'> warp(const Frames<Pixel, 'B', 'C', 'h', 'w'> frames, Tensor<float, 'B', 3, 'm', 'n'> rays,
                                 Fade fade, const Frames<Pixel, 'B', 'C', 'y', 'x'> out) {
    const int width = out.first.width, stride = out.first.x_stride;
    Tensor<Byte, 'B', 'y', 'x'> coverage(frames.count, out.first.height, width);
    for_each_row(frames, rays, fade, width, out.first.height, [&](Index frame, int y, const Landing* row) {
        along_row(row, width, [to = coverage[frame][y].data](Index x, int lanes, const Landing& at) ALWAYS_INLINE {
            store(to + x, 1, lanes, float(OPAQUE) * at.coverage);
        });
        for (Index channel = 0; channel < frames.channels; ++channel) {
            const Pixel* from = frames.plane(frame, channel).data;
            Pixel* to = &out.plane(frame, channel).at(0, y);
            if constexpr (std::is_same_v<Pixel, Byte>) {
                if (is_packed(frames) && is_packed(out)) {
                    return along_row(row, width, [=](Index x, int lanes, const Landing& at) ALWAYS_INLINE {
                        const Interleaved values = read_packed(at.taps, from);
                        for (int n = 0; n < 3; ++n) {
                            const int count = std::min(LANES, 3 * lanes - n * LANES);
                            if (count > 0) store(to + 3 * x + n * LANES, 1, count, values[n]);
                        }
                    });
                }
            }
            along_row(row, width, [=](Index x, int lanes, const Landing& at) ALWAYS_INLINE {
                store(to + x * stride, stride, lanes, at.taps.read(from));
            });
        }
    });
    return coverage;
}

void warp_over(const Frames<Byte, 'B', 'C', 'h', 'w'> frames, Tensor<float, 'B', 3, 'm', 'n'> rays, Fade fade,
               Tensor<float, 'B', 'C'> gains, Tensor<Byte, ANY, 'h', 'w'> clear,
               const Frames<Byte, ANY, 'C', 'y', 'x'> out, bool is_piled) {
    require(out.count == frames.count || (is_piled && out.count == 1), "pictures do not fit the frames");
    const int width = out.first.width, stride = out.first.x_stride;
    for_each_row(frames, rays, fade, width, out.first.height, [&](Index frame, int y, Landing* row) {
        const Index picture = std::min(frame, out.count - 1);
        for (Index channel = 0; is_piled && picture > 0 && channel < out.channels; ++channel) {
            for (int x = 0; x < width; ++x)
                out.plane(picture, channel).at(x, y) = out.plane(picture - 1, channel).at(x, y);
        }
        for (int x = 0; clear.shape[0] && x < width; x += LANES) {
            Landing& at = row[x / LANES];
            at.coverage *= Taps(plane_of(clear[0]), at.column, at.row).read(clear.data) / float(OPAQUE);
        }
        for (Index channel = 0; channel < (is_packed(frames) ? 1 : frames.channels); ++channel) {
            const Byte* from = frames.plane(frame, channel).data;
            Byte* to = &out.plane(picture, channel).at(0, y);
            const float* gain = &gains[frame][channel];
            auto lay = [=, step = out.channel_stride](Index x, int lanes, int n, Floats values, Floats opacity)
                           ALWAYS_INLINE {
                               Byte* onto = to + x * stride + n * step;
                               store(onto, stride, lanes,
                                     between(load(onto, stride, lanes), clamped(values * gain[n], 0, OPAQUE), opacity));
                           };
            along_row(row, width, [=, packed = is_packed(frames)](Index x, int lanes, const Landing& at) ALWAYS_INLINE {
                if (are_all(at.coverage == 0)) return;
                if (!packed) return lay(x, lanes, 0, at.taps.read(from), at.coverage);
                const auto rgb = separated(read_packed(at.taps, from));
                for (int n = 0; n < 3; ++n) lay(x, lanes, n, rgb[n], at.coverage);
            });
        }
    });
}

template <class Pixel>
Tensor<float, 'B', 'C', 'N'> remap(const Frames<Pixel, 'S', 'C', 'h', 'w'> images, Tensor<float, 'B', 'N'> xs,
                                   Tensor<float, 'B', 'N'> ys, Tensor<Index, 'B'> which) {
    require_indices(which, images.count);
    Tensor<float, 'B', 'C', 'N'> out(xs.shape[0], images.channels, xs.shape[1]);
    const float half_width = float(images.first.width) / 2, half_height = float(images.first.height) / 2;
    constexpr Index CHUNK = 32 * LANES;  // places whose taps are kept for all the channels
    const Plane<Pixel> layout = images.first;
    Taps chunk[CHUNK / LANES];
    for (Index map = 0; map < xs.shape[0]; ++map) {
        for (Index start = 0; start < xs.shape[1]; start += CHUNK) {
            const Index count = std::min(CHUNK, xs.shape[1] - start);
            const float *x = &xs[map][start], *y = &ys[map][start];
            for (Index first = 0; first < count; first += LANES) {
                const int lanes = lanes_left(first, count);
                chunk[first / LANES] = Taps(layout, (load(x + first, 1, lanes) + 1) * half_width - 0.5f,
                                            (load(y + first, 1, lanes) + 1) * half_height - 0.5f);
            }
            for (Index channel = 0; channel < images.channels; ++channel) {
                const Pixel* from = images.plane(which[map], channel).data;
                along_row(chunk, count,
                          [from, to = &out[map][channel][start]](Index first, int lanes, const Taps& taps)
                              ALWAYS_INLINE { store(to + first, 1, lanes, taps.read(from)); });
            }
        }
    }
    return out;
}

// Eight pixels of every frame of a clip. Where channels alternate in memory, a *part* is eight values as they lie.
template <bool IsPacked, class Pixel>
void fill_eight(const Strided<Pixel>& clip, Array<Byte, 3> coverage, Array<Index, 1> picks, Array<bool, 1> usable,
                Array<float, 3> patch, Index x, Index y, std::vector<Floats>& views) {
    const int count = IsPacked ? LANES : lanes_left(x, coverage.shape[2]), stride = IsPacked ? 1 : clip.first.x_stride;
    auto is_seen = [&](Index pick) {
        return usable[pick] ? load(&coverage[picks[pick]][y][x], 1, count) > OPAQUE / 2.0f : Ints{};
    };
    auto of_patch = [&](Index plane) { return load(&patch[plane][y][x], 1, count); };
    Ints seen_by = {};
    for (Index pick = 0; pick < picks.size(); ++pick) seen_by -= is_seen(pick);
    const Ints is_unseen = seen_by == 0;
    const Floats middle = to_floats((seen_by + (is_unseen & int(picks.size())) - 1) >> 1);

    for (Index part = 0; part < clip.channels; ++part) {
        const Ints lanes = (truncated(RAMP) + int(LANES * part)) / 3;
        auto spread = [=](Floats of_pixels) { return IsPacked ? permuted(of_pixels, lanes) : of_pixels; };
        auto values_of = [&](Index frame) {
            return IsPacked ? &clip.plane(frame, 0).at(x, y) + LANES * part : &clip.plane(frame, part).at(x, y);
        };
        for (Index pick = 0; pick < picks.size(); ++pick) {
            const Floats view = load(values_of(picks[pick]), stride, count);
            views[pick] =
                choose(Ints(spread(Floats(is_seen(pick) | is_unseen))) & is_known(view), view, all(INFINITE_VALUE));
        }
        Floats behind = ranked(views, spread(middle));
        if (patch.data) {
            const Floats colour = IsPacked ? interleaved(of_patch(0), of_patch(1), of_patch(2))[part] : of_patch(part);
            behind = between(behind, colour, spread(of_patch(clip.channels)));
        }
        for (Index frame = 0; frame < coverage.shape[0]; ++frame) {
            if (is_opaque(&coverage[frame][y][x], count)) continue;
            const Floats opacity = spread(load(&coverage[frame][y][x], 1, count) * (1.0f / OPAQUE));
            store(values_of(frame), stride, count,
                  load(values_of(frame), stride, count) * opacity + behind * (1 - opacity));
        }
    }
}

template <class Pixel>
void fill_uncovered(Frames<Pixel, ANY, 'C', 'h', 'w'> frames, Tensor<Byte, 'B', 'T', 'h', 'w'> coverage,
                    Tensor<Index, 'K'> picks, Tensor<bool, 'B', 'K'> usable,
                    Tensor<float, ANY, ANY, 'h', 'w'> patches) {
    const auto [clips, length, height, width] = coverage.shape;
    require(clips * length == frames.count, "coverage has the wrong shape");
    require(patches.shape[1] == frames.channels + 1 && (patches.shape[0] == 0 || patches.shape[0] == clips),
            "patches have the wrong shape");
    require_indices(picks, length);
    std::vector<Byte> least(width);  // coverage along a row
    std::vector<Floats> views(picks.size());
    for (Index clip = 0; clip < clips; ++clip) {
        Strided<Pixel> own = frames;
        own.first = frames.plane(clip * length, 0);
        const Array<float, 3> patch = patches.shape[0] ? patches[clip] : Array<float, 3>();
        for (Index y = 0; y < height; ++y) {
            std::fill(least.begin(), least.end(), OPAQUE);
            for (Index frame = 0; frame < length; ++frame) {
                auto lesser = [](Byte first, Byte second) { return std::min(first, second); };
                std::transform(least.begin(), least.end(), coverage[clip][frame][y].data, least.data(), lesser);
            }
            for (Index x = 0; x < width; x += LANES) {
                if (is_opaque(&least[x], lanes_left(x, width))) continue;
                const auto fill =
                    is_packed(frames) && x + LANES <= width ? fill_eight<true, Pixel> : fill_eight<false, Pixel>;
                fill(own, coverage[clip], picks, usable[clip], patch, x, y, views);
            }
        }
    }
}
