// RANSAC on similarities, and the robust fit of a homography.
#pragma once

#include "links.h"

struct Similarity {
    float cos, sin, shift_x, shift_y;
};

// Eight matches.
struct Matches {
    Floats x, y, u, v;
    Floats votes, unexplained;

    INLINE Floats agreement(const Similarity& motion, float per_squared_tolerance) const {
        Floats error_x = motion.cos * x - motion.sin * y + motion.shift_x - u;
        Floats error_y = motion.sin * x + motion.cos * y + motion.shift_y - v;
        return larger(1 - (error_x * error_x + error_y * error_y) * per_squared_tolerance, all(0));
    }
};

Similarity through(const Matches* matches, Index first, Index second, float max_zoom) {
    const Matches &one = matches[first / LANES], &other = matches[second / LANES];
    const int i = first % LANES, j = second % LANES;
    float dx = other.x[j] - one.x[i], dy = other.y[j] - one.y[i];
    float du = other.u[j] - one.u[i], dv = other.v[j] - one.v[i];
    float squared_length = std::max(dx * dx + dy * dy, 1e-12f);
    float cos = (dx * du + dy * dv) / squared_length, sin = (dx * dv - dy * du) / squared_length;
    float zoom = std::sqrt(cos * cos + sin * sin);
    if (!(zoom < max_zoom && zoom * max_zoom > 1)) {
        cos = 1;
        sin = 0;
    }
    return {cos, sin, one.u[i] - cos * one.x[i] + sin * one.y[i], one.v[i] - sin * one.x[i] - cos * one.y[i]};
}

std::vector<Index> voters_in_order(Array<float, 1> weight, Array<Index, 1> order) {
    std::vector<Index> strong, weak;
    for (Index rank = 0; rank < order.shape[0]; ++rank) {
        if (weight[order[rank]] > 0) (weight[order[rank]] > 0.5f ? strong : weak).push_back(order[rank]);
    }
    strong.insert(strong.end(), weak.begin(), weak.end());
    return strong;
}

struct Sampling {
    Tensor<Index, 'M'> order;
    Tensor<float, 2, ANY> draws;
    int count;
    float tolerance, max_zoom;

    auto fields() { return std::tie(order, draws, count, tolerance, max_zoom); }
};

struct Similarities {
    Tensor<float, 'B', 'H', 3, 3> matrices;
    Tensor<float, 'B', 'H', 'M'> unexplained;

    auto fields() { return std::tie(matrices, unexplained); }
};

Similarities dominant_similarities(Tensor<float, 'B', 'M', 2> source, Tensor<float, 'B', 'M', 2> target,
                                   Tensor<float, 'B', 'M'> weight, const Sampling& settings) {
    const auto& draws = settings.draws;
    const Index count = source.shape[1];
    require(count > 0 && draws.shape[1] > 0 && settings.count > 0, "matches, draws and layers must not be empty");
    require_indices(settings.order, count);
    Tensor<float, 'B', 'H', 3, 3> similarities(source.shape[0], settings.count, 3, 3);
    Tensor<float, 'B', 'H', 'M'> unexplained(source.shape[0], settings.count, count);
    const float max_zoom = settings.max_zoom, per_squared_tolerance = 1 / (settings.tolerance * settings.tolerance);
    std::vector<Matches> matches((count + LANES - 1) / LANES);
    std::vector<Similarity> sampled(draws.shape[1]);

    for (Index pair = 0; pair < source.shape[0]; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            Floats votes = load(&weight[pair][start], 1, lanes_left(start, count));
            auto points = [&](Array<float, 3> of) {
                const auto [x, y] = load_points(of[pair][start].data, lanes_left(start, count));
                return Points{or_zero(votes > 0, x), or_zero(votes > 0, y)};
            };
            const Points from = points(source), to = points(target);
            matches[start / LANES] = {from.x, from.y, to.x, to.y, votes, all(1)};
        }
        std::vector<Index> ranked = voters_in_order(weight[pair], settings.order);
        const Index voters = ranked.size();
        auto drawn = [&](float draw) {
            return voters ? ranked[Index(clamped(draw * voters, 0, float(voters - 1)))] : 0;
        };
        for (Index sample = 0; sample < draws.shape[1]; ++sample) {
            sampled[sample] = through(matches.data(), drawn(draws[0][sample]), drawn(draws[1][sample]), max_zoom);
        }

        for (Index layer = 0; layer < similarities.shape[1]; ++layer) {
            Similarity best = sampled[0];
            float best_support = -INFINITE_VALUE;
            for (const Similarity& motion : sampled) {
                Floats support = {};
                for (const Matches& some : matches)
                    support += some.votes * some.agreement(motion, per_squared_tolerance);
                if (sum(support) > best_support) {
                    best_support = sum(support);
                    best = motion;
                }
            }
            const float matrix[] = {best.cos, -best.sin, best.shift_x, best.sin, best.cos, best.shift_y, 0, 0, 1};
            std::copy_n(matrix, 9, similarities[pair][layer].data);
            for (Index start = 0; start < count; start += LANES) {
                Matches& some = matches[start / LANES];
                store(&unexplained[pair][layer][start], 1, lanes_left(start, count), some.unexplained);
                some.unexplained *= 1 - some.agreement(best, per_squared_tolerance);
                some.votes = or_zero(some.unexplained == 1, some.votes);
            }
        }
    }
    return {similarities, unexplained};
}

struct Fitting {
    std::vector<float> widths;
    Tensor<float, PARAMETERS, PARAMETERS> damping;
    Tensor<bool, PARAMETERS> is_free;

    auto fields() { return std::tie(widths, damping, is_free); }
};

struct Solution {
    Tensor<float, 'F', 'P', 3, 3> homographies;
    Tensor<float, 'F', PARAMETERS, PARAMETERS> covariance;
    Tensor<float, 'F', 'P', 'L'> deviations;

    auto fields() { return std::tie(homographies, covariance, deviations); }
};

constexpr int RESIDUAL = PARAMETERS;
using Matrix = std::array<std::array<double, PARAMETERS>, PARAMETERS>;
using Update = std::array<float, PARAMETERS>;

// Of eight links.
struct Equations {
    std::array<Floats, PARAMETERS + 1> upper, lower;
    Floats weight;
};

// The Hessian, with the gradient as a last column. The loss is Geman-McClure's, on what `update` would leave.
auto normal_equations(const std::vector<Equations>& all_links, const Update& update, float loss_width) {
    Floats totals[PARAMETERS][PARAMETERS + 1] = {};
    for (const auto& [upper, lower, prior] : all_links) {
        Floats first = upper[RESIDUAL], second = lower[RESIDUAL];
        for (int column = 0; column < PARAMETERS; ++column) {
            first += update[column] * upper[column];
            second += update[column] * lower[column];
        }
        const Floats divisor = 1 + (first * first + second * second) / (loss_width * loss_width);
        const Floats weight = prior / (divisor * divisor);
#pragma GCC unroll 8
        for (int row = 0; row < PARAMETERS; ++row) {
            const Floats a = weight * upper[row], b = weight * lower[row];
            for (int column = row; column <= RESIDUAL; ++column) {
                totals[row][column] = totals[row][column] + a * upper[column] + b * lower[column];
            }
        }
    }
    std::array<std::array<double, PARAMETERS + 1>, PARAMETERS> normal;
    for (int row = 0; row < PARAMETERS; ++row) {
        for (int column = 0; column <= RESIDUAL; ++column) {
            normal[row][column] = column < row ? normal[column][row] : sum(totals[row][column]);
        }
    }
    return normal;
}

// Over the free parameters, where the matrix is positive definite and so needs no pivoting. The rest must be zero.
Matrix inverse(Matrix matrix, Array<bool, 1> is_free) {
    for (int pivot = 0; pivot < PARAMETERS; ++pivot) {
        if (!is_free[pivot]) continue;
        double scale = 1 / matrix[pivot][pivot];
        matrix[pivot][pivot] = 1;
        for (double& entry : matrix[pivot]) entry *= scale;
        for (int row = 0; row < PARAMETERS; ++row) {
            if (row == pivot) continue;
            double factor = matrix[row][pivot];
            matrix[row][pivot] = 0;
            for (int column = 0; column < PARAMETERS; ++column) matrix[row][column] -= factor * matrix[pivot][column];
        }
    }
    return matrix;
}

float narrowed(double value) { return std::abs(value) < std::numeric_limits<float>::max() ? float(value) : UNKNOWN; }

// Gives the update, and leaves its covariance.
Update solve(const std::vector<Equations>& equations, const Fitting& settings, Matrix& covariance) {
    Update update = {};
    for (float width : settings.widths) {
        auto normal = normal_equations(equations, update, width);
        for (int row = 0; row < PARAMETERS; ++row) {
            for (int column = 0; column < PARAMETERS; ++column) {
                bool both_free = settings.is_free[row] && settings.is_free[column];
                covariance[row][column] = both_free ? normal[row][column] + settings.damping[row][column] : 0;
            }
        }
        covariance = inverse(covariance, settings.is_free);
        for (int row = 0; row < PARAMETERS; ++row) {
            double entry = 0;
            for (int inner = 0; inner < PARAMETERS; ++inner) entry -= covariance[row][inner] * normal[inner][RESIDUAL];
            update[row] = std::isnan(narrowed(entry)) ? 0 : float(entry);
        }
    }
    return update;
}

// (I + update) times the homography.
void compose(const Update& update, Array<float, 2> homography, Array<float, 2> out) {
    for (int row = 0; row < 3; ++row) {
        for (int column = 0; column < 3; ++column) {
            out[row][column] = homography[row][column];
            for (int inner = 0; inner < 3 && 3 * row + inner < PARAMETERS; ++inner) {
                out[row][column] += update[3 * row + inner] * homography[inner][column];
            }
        }
    }
}

Solution fit(const Links& links, Tensor<float, 'F', 'P', 3, 3> homographies, const Fitting& settings,
             const Lens& lens) {
    require(!settings.widths.empty(), "widths must not be empty");
    const Index frames = links.mask.shape[0], references = links.mask.shape[1], count = links.mask.shape[2];
    Solution solution{{frames, references, 3, 3}, {frames, PARAMETERS, PARAMETERS}, {frames, references, count}};
    std::vector<Equations> equations;
    equations.reserve(references * (count / LANES + 1));
    for (Index frame = 0; frame < frames; ++frame) {
        auto for_each_eight = [&](Array<float, 3> under, auto work) {
            for (Index reference = 0; reference < references; ++reference) {
                for (Index start = 0; start < count; start += LANES) {
                    const Index first = (frame * references + reference) * count + start;
                    const int lanes = lanes_left(start, count);
                    work(Errors(links, first, lanes, under[reference].data, lens, true), first, lanes);
                }
            }
        };
        equations.clear();
        for_each_eight(homographies[frame], [&](const Errors& errors, Index first, int lanes) {
            const Floats weight = or_zero(links.masks(first, lanes), links.weights(first, lanes));
            equations.push_back({errors.equation(0, weight != 0), errors.equation(1, weight != 0), weight});
        });

        Matrix covariance = {};
        const Update update = solve(equations, settings, covariance);
        for (int row = 0; row < PARAMETERS; ++row) {
            std::transform(covariance[row].begin(), covariance[row].end(), solution.covariance[frame][row].data,
                           narrowed);
        }
        for (Index reference = 0; reference < references; ++reference) {
            compose(update, homographies[frame][reference], solution.homographies[frame][reference]);
        }
        for_each_eight(solution.homographies[frame], [&](const Errors& errors, Index first, int lanes) {
            const Floats sizes = length(errors.residual.x, errors.residual.y);
            store(solution.deviations.data + first, 1, lanes,
                  choose(links.masks(first, lanes), sizes, all(INFINITE_VALUE)));
        });
    }
    return solution;
}
