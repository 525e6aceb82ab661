// The compiled kernels. Each has a twin of its name in `../reference`, which says what it computes and in what shapes.
// Results are written into the last arguments. `Pixel` is `Byte` or `float`.
#pragma once

#include <vector>

#include "arrays.h"

constexpr int PATCH_SIDE = 8;
constexpr int TEMPLATE_SIDE = PATCH_SIDE + 2;  // with a rim for the gradients
constexpr int CONTRAST_RIM = 3;
constexpr int MAX_SEARCH_SIDE = 7;
constexpr int CORRELATION_MULTIPLE = 16;  // of its columns

void grey(Frames<const Byte> frames, std::array<int, 3> weights, int shrink, Array<Byte, 3> out);

// From level 1 on.
void pyramid(Input<Byte, 3> images, const std::vector<Array<float, 3>>& levels);

template <class Pixel>
void even_contrast(Input<Pixel, 3> images, float min_contrast, Array<float, 3> evened, Array<float, 1> typical);

void match_blocks(Input<float, 3> images, Input<float, 2> preference, Input<float, 2> main_costs,
                  Input<float, 2> other_costs, Input<float, 2> down, Input<float, 2> across, float pitch,
                  Array<float, 3> shifts);

void best_corners(Input<float, 3> images, int cell, float edge_credit, Array<float, 4> centres);

template <class Pixel>
void crop_templates(Input<Pixel, 3> images, Input<float, 3> centres, float pitch, Array<float, 4> templates);

void template_texture(Input<float, 3> templates, Array<float, 1> energy, Array<float, 1> cornerness);

struct PointTable {
    Input<float, 3> points, ideal;
    Input<float, 2> priority, weight;
};

struct Preference {
    float per_weight, in_view, right, bottom;
};

struct Chosen {
    Array<Index, 3> cells;
    Array<float, 4> points;
    Array<float, 3> weight;
};

void best_points(const PointTable& table, Input<Index, 2> slots, Input<float, 4> homographies, Preference preference,
                 Chosen out);

struct Tracking {
    float iterations, max_step, edge_damping;
    float min_known, min_gain, max_mismatch, max_last_step;
    float pixel_noise, noise_area, noise_as_gradient, model_error;
};

struct Tracks {
    float *target, *sqrt_information;  // [..., 2] and [..., 4]
    bool *tested, *found;
};

template <class Pixel>
void track(Input<Pixel, 3> images, Input<float, 3> table, Input<Index, 3> rows, Input<float, 4> points,
           Input<float, 4> homographies, float pitch, const Tracking& settings, Tracks tracks);

struct Freezing {
    float still, contrast, min_weight;
};

void follow_blocks(Input<float, 3> images, Input<float, 1> typical, Input<float, 2> centres, Input<float, 3> shifts,
                   float pitch, const Tracking& settings, Freezing freezing, Tracks tracks, Array<float, 2> weight);

template <class Pixel>
void sample(Input<Pixel, 3> images, Input<float, 3> points, Input<float, 4> homographies, float pitch,
            Array<float, 3> values);

// The same for one image and one homography.
template <class Pixel>
void sample_one(Input<Pixel, 2> image, Input<float, 2> points, const float* homography, float pitch, float* values);

void dominant_similarities(Input<float, 3> source, Input<float, 3> target, Input<float, 2> weight,
                           Input<Index, 1> order, Input<float, 2> draws, float tolerance, float max_zoom,
                           Array<float, 4> similarities, Array<float, 3> unexplained);

struct Links {
    Input<float, 4> source, target, sqrt_information;
    Input<float, 3> weight;
    Input<bool, 3> mask;
};

struct Fitting {
    Input<float, 1> widths;
    Input<float, 2> damping;
    Input<bool, 1> is_free;
};

template <class Number>
struct SolutionOf {
    Array<Number, 4> homographies;
    Array<Number, 3> covariance, deviations;
};
using Solution = SolutionOf<float>;
using Solved = SolutionOf<const float>;

void fit(const Links& links, Input<float, 4> homographies, const Fitting& settings, Solution solution);

struct Judging {
    float inlier_deviation, counted_deviation, corner_precision, edge_weight;
    float max_zoom, max_anisotropy, max_tilt;
};

struct Assessment {
    Array<float, 4> sums;
    Array<float, 1> error, uncertainty, breadth;
    Array<bool, 1> is_plausible;
};

void assess(const Links& links, Input<float, 3> prior_weight, const Solved& solution, Input<Index, 1> groups,
            Input<float, 1> pitches, Input<float, 2> leverage, const Judging& judging, Assessment out);

struct Grid {
    Input<float, 2> pixels, edge_shares;
    float pitch, cell_left, cell_top, cell_side;
    int cell_rows, cell_columns;
};

struct Layering {
    float outlier_deviation, as_good, min_difference, max_difference, tie, edge_blocks;
};

struct Layers {
    Array<float, 2> inlier_weight, likeness;
    Array<bool, 3> outliers;
    Array<bool, 4> footprints;
};

template <class Pixel>
void weigh_layers(Input<Pixel, 3> images, const Links& flow, Input<float, 4> homographies, Input<float, 3> deviations,
                  const Grid& grid, const Judging& judging, const Layering& settings, Layers out);

struct MeshWeights {
    Input<float, 2> rows, columns;
    Input<float, 3> down, across;
};
struct Smoothing {
    float best_sigma, noise, width, damping;
};
void fit_parallax(const Links& flow, Input<float, 4> homographies, const MeshWeights& mesh, Smoothing settings,
                  Array<float, 4> out);

struct Fade {
    float start, stop;
};

template <class Pixel>
void warp(Frames<const Pixel> frames, Input<float, 4> rays, Fade fade, Frames<Pixel> out, Array<Byte, 3> coverage);

template <class Pixel>
void fill_uncovered(Frames<Pixel> frames, Input<Byte, 4> coverage, Input<Index, 1> picks, Input<bool, 2> usable,
                    Input<float, 4> patches);

void warp_over(Frames<const Byte> frames, Input<float, 4> rays, Fade fade, Input<float, 2> gains, Input<Byte, 3> clear,
               Frames<Byte> out);

template <class Pixel>
void remap(Frames<const Pixel> images, Input<float, 2> xs, Input<float, 2> ys, Input<Index, 1> which,
           Array<float, 3> out);

enum class Statistic { MEAN, LARGEST, LEAST };

template <class Pixel>
void window(Input<Pixel, 3> images, int radius, Statistic statistic, Array<Pixel, 3> out);

void square_sums(Input<float, 3> images, float scale, Array<float, 3> out);

void stretch(Input<float, 3> images, bool between_corners, Array<float, 3> out);

void agreement(Input<float, 5> views, Input<float, 4> votes, float noise, float own_vote, Array<float, 4> out);

void within_edges(Input<float, 3> values, Input<float, 4> colours, const std::vector<int>& strides, float tolerance,
                  Array<float, 3> out);

void edge_products(Input<float, 4> images, Input<Index, 2> pairs, float weakest, Array<float, 4> out);

void refine_flow(Input<float, 3> first, Input<float, 3> second, Input<float, 2> centres, Input<float, 3> flow,
                 const Tracking& settings, float start_error, Array<float, 3> out);

void mix_planes(Input<Byte, 3> luma, Input<Byte, 4> chroma, Input<float, 3> matrices, Array<Byte, 4> out);

void texture_match(Input<float, 4> first, Input<float, 4> second, std::array<float, 3> weights, float dark,
                   Array<float, 4> out);
