// The circular correlation of two small images. Columns go through a Fourier transform, and rows are correlated
// directly. At the size of a thumbnail that is as quick as an FFT, and all three passes are sums of scaled rows.
#pragma once

#include "lanes.h"

class Correlator {
public:
    static constexpr int WIDE = 2 * LANES;  // which must divide the `columns`

    // Images of `height` by `width`, padded with zeros to `rows` by `columns`.
    Correlator(Index height, Index width, Index rows, Index columns)
        : height(height),
          width(width),
          rows(rows),
          columns(columns),
          frequencies(rows / 2 + 1),
          stride(2 * (columns + WIDE)),
          cosines(frequencies * rows),
          sines(frequencies * rows),
          memory((2 * height + 2 * frequencies + 4) * stride) {
        std::vector<float> cos(rows), sin(rows);
        for (Index turn = 0; turn < rows; ++turn) {
            cos[turn] = std::cos(TURN * float(turn) / float(rows));
            sin[turn] = std::sin(TURN * float(turn) / float(rows));
        }
        for (Index frequency = 0; frequency < frequencies; ++frequency) {
            for (Index y = 0, turn = 0; y < rows; ++y) {
                cosines[frequency * rows + y] = cos[turn];
                sines[frequency * rows + y] = sin[turn];
                turn += turn + frequency < rows ? frequency : frequency - rows;
            }
        }
    }

    void correlate(Array<float, 2> before, Array<float, 2> after, Array<float, 2> out) {
        float *first = memory.data(), *second = first + height * stride;
        float *real = second + height * stride, *imaginary = real + frequencies * stride;
        float* spectra = imaginary + frequencies * stride;  // one row of each image's: real, and less imaginary
        for (Index y = 0; y < height; ++y) {
            std::transform(before[y].begin(), before[y].end(), first + y * stride, known_or_zero);
            std::transform(after[y].begin(), after[y].end(), second + y * stride, known_or_zero);
        }

        for (Index frequency = 0; frequency < frequencies; ++frequency) {
            for (Index x = 0; x < width; x += WIDE) {
                Sums sums = scaled_rows(&cosines[frequency * rows], &sines[frequency * rows], first + x, second + x,
                                        stride, height);
                for (int half = 0; half < 2; ++half) {
                    float* to = spectra + x + half * LANES;
                    store(to, sums.au[half]);
                    store(to + stride, sums.bu[half]);
                    store(to + 2 * stride, sums.av[half]);
                    store(to + 3 * stride, sums.bv[half]);
                }
            }
            for (float* row : {spectra + 2 * stride, spectra + 3 * stride}) std::copy_n(row, width, row + columns);

            // Each frequency but the first and the middle one stands for its mirror image too.
            const float scale = (frequency == 0 || 2 * frequency == rows ? 1.0f : 2.0f) / float(rows);
            for (Index dx = 0; dx < columns; dx += WIDE) {
                Sums sums = scaled_rows(spectra, spectra + stride, spectra + 2 * stride + dx, spectra + 3 * stride + dx,
                                        1, width);
                for (int half = 0; half < 2; ++half) {
                    store(real + frequency * stride + dx + half * LANES, scale * (sums.au[half] + sums.bv[half]));
                    store(imaginary + frequency * stride + dx + half * LANES, scale * (sums.bu[half] - sums.av[half]));
                }
            }
        }

        for (Index dy = 0; dy < frequencies; ++dy) {
            for (Index dx = 0; dx < columns; dx += WIDE) {
                Sums sums =
                    scaled_rows(&cosines[dy * rows], &sines[dy * rows], real + dx, imaginary + dx, stride, frequencies);
                for (int half = 0; half < 2; ++half) {
                    store(&out[(rows - dy) % rows][dx + half * LANES], sums.au[half] + sums.bv[half]);
                    store(&out[dy][dx + half * LANES], sums.au[half] - sums.bv[half]);
                }
            }
        }
    }

private:
    static constexpr float TURN = 6.28318530718f;

    struct Sums {
        Floats au[2], av[2], bu[2], bv[2];
    };

    // Over `count` rows of `u` and of `v`, `step` apart: their sums when scaled by `a`, and when scaled by `b`.
    static INLINE Sums scaled_rows(const float* a, const float* b, const float* u, const float* v, Index step,
                                   Index count) {
        Sums sums = {};
        for (Index row = 0; row < count; ++row, u += step, v += step) {
            for (int half = 0; half < 2; ++half) {
                sums.au[half] += a[row] * load(u + half * LANES);
                sums.av[half] += a[row] * load(v + half * LANES);
                sums.bu[half] += b[row] * load(u + half * LANES);
                sums.bv[half] += b[row] * load(v + half * LANES);
            }
        }
        return sums;
    }

    Index height, width, rows, columns, frequencies, stride;
    std::vector<float> cosines, sines, memory;
};
