#include <vector>

#include "homography.h"
#include "kernels.h"
#include "lanes.h"

namespace {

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

std::vector<Index> voters_in_order(Input<float, 1> weight, Input<Index, 1> order) {
    std::vector<Index> strong, weak;
    for (Index rank = 0; rank < order.shape[0]; ++rank) {
        if (weight[order[rank]] > 0) (weight[order[rank]] > 0.5f ? strong : weak).push_back(order[rank]);
    }
    strong.insert(strong.end(), weak.begin(), weak.end());
    return strong;
}

constexpr int PARAMETERS = 8, RESIDUAL = PARAMETERS;
using Matrix = std::array<std::array<double, PARAMETERS>, PARAMETERS>;
using Update = std::array<float, PARAMETERS>;

// The two equations of each of eight links, in standard deviations: a row of the Jacobian, and then the residual.
struct Equations {
    Floats rows[PARAMETERS + 1][2];
    Floats weight;
};

struct Errors {
    Projected at;
    Floats by_x[2], by_y[2];  // what multiplies an error in x, and one in y
    Floats residual[2];

    INLINE Errors(const Links& links, Index first, int lanes, const float* homography)
        : at(project(homography, load_points(links.source.data + 2 * first, lanes))) {
        Points target = load_points(links.target.data + 2 * first, lanes);
        for (int row = 0; row < 2; ++row) {
            by_x[row] = load(links.sqrt_information.data + 4 * first + 2 * row, 4, lanes);
            by_y[row] = load(links.sqrt_information.data + 4 * first + 2 * row + 1, 4, lanes);
            residual[row] = by_x[row] * (at.x - target.x) + by_y[row] * (at.y - target.y);
        }
    }
};

INLINE Equations linearised(const Links& links, Index first, int lanes, const float* homography) {
    Errors errors(links, first, lanes, homography);
    Floats weight = or_zero(load_flags(links.mask.data + first, lanes), load(links.weight.data + first, 1, lanes));
    Ints is_used = weight != 0;  // the others may hold NaN
    Floats x = or_zero(is_used, errors.at.x), y = or_zero(is_used, errors.at.y);
    Equations equations;
    equations.weight = weight;
    for (int row = 0; row < 2; ++row) {
        Floats a = or_zero(is_used, errors.by_x[row]), b = or_zero(is_used, errors.by_y[row]), depth = -(a * x + b * y);
        const Floats entries[] = {a * x, a * y, a, b * x, b * y, b, depth * x, depth * y};
        for (int column = 0; column < PARAMETERS; ++column) equations.rows[column][row] = entries[column];
        equations.rows[RESIDUAL][row] = or_zero(is_used, errors.residual[row]);
    }
    return equations;
}

// The Hessian, with the gradient as a last column. The loss is Geman-McClure's, on what `update` would leave.
auto normal_equations(const std::vector<Equations>& all_links, const Update& update, float loss_width) {
    Floats totals[PARAMETERS][PARAMETERS + 1] = {};
    for (const auto& [rows, prior] : all_links) {
        Floats first = rows[RESIDUAL][0], second = rows[RESIDUAL][1];
        for (int column = 0; column < PARAMETERS; ++column) {
            first += update[column] * rows[column][0];
            second += update[column] * rows[column][1];
        }
        Floats divisor = 1 + (first * first + second * second) / (loss_width * loss_width);
        Floats weight = prior / (divisor * divisor);
#pragma GCC unroll 8
        for (int row = 0; row < PARAMETERS; ++row) {
            Floats upper = weight * rows[row][0], lower = weight * rows[row][1];
            for (int column = row; column <= RESIDUAL; ++column) {
                totals[row][column] += upper * rows[column][0] + lower * rows[column][1];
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
Matrix inverse(Matrix matrix, Input<bool, 1> is_free) {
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
    for (Index round = 0; round < settings.widths.shape[0]; ++round) {
        auto normal = normal_equations(equations, update, settings.widths[round]);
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
void compose(const Update& update, Input<float, 2> homography, Array<float, 2> out) {
    for (int row = 0; row < 3; ++row) {
        for (int column = 0; column < 3; ++column) {
            out[row][column] = homography[row][column];
            for (int inner = 0; inner < 3 && 3 * row + inner < PARAMETERS; ++inner) {
                out[row][column] += update[3 * row + inner] * homography[inner][column];
            }
        }
    }
}

}  // namespace

void dominant_similarities(Input<float, 3> source, Input<float, 3> target, Input<float, 2> weight,
                           Input<Index, 1> order, Input<float, 2> draws, float tolerance, float max_zoom,
                           Array<float, 4> similarities, Array<float, 3> unexplained) {
    const Index count = source.shape[1];
    const float per_squared_tolerance = 1 / (tolerance * tolerance);
    std::vector<Matches> matches((count + LANES - 1) / LANES);
    std::vector<Similarity> sampled(draws.shape[1]);

    for (Index pair = 0; pair < source.shape[0]; ++pair) {
        for (Index start = 0; start < count; start += LANES) {
            Floats votes = load(&weight[pair][start], 1, lanes_left(start, count));
            auto coordinate = [&](Input<float, 3> points, int axis) {
                return or_zero(votes > 0, load(&points[pair][start][axis], 2, lanes_left(start, count)));
            };
            matches[start / LANES] = {
                coordinate(source, 0),
                coordinate(source, 1),
                coordinate(target, 0),
                coordinate(target, 1),
                votes,
                all(1),
            };
        }
        std::vector<Index> ranked = voters_in_order(weight[pair], order);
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
}

void fit(const Links& links, Input<float, 4> homographies, const Fitting& settings, Solution solution) {
    const Index frames = links.mask.shape[0], references = links.mask.shape[1], count = links.mask.shape[2];
    std::vector<Equations> equations;
    equations.reserve(references * (count / LANES + 1));
    for (Index frame = 0; frame < frames; ++frame) {
        auto for_each_eight = [&](auto work) {
            for (Index reference = 0; reference < references; ++reference) {
                for (Index start = 0; start < count; start += LANES) {
                    work(reference, (frame * references + reference) * count + start, lanes_left(start, count));
                }
            }
        };
        equations.clear();
        for_each_eight([&](Index reference, Index first, int lanes) {
            equations.push_back(linearised(links, first, lanes, homographies[frame][reference].data));
        });

        Matrix covariance = {};
        Update update = solve(equations, settings, covariance);
        for (int row = 0; row < PARAMETERS; ++row) {
            std::transform(covariance[row].begin(), covariance[row].end(), solution.covariance[frame][row].data,
                           narrowed);
        }
        for (Index reference = 0; reference < references; ++reference) {
            compose(update, homographies[frame][reference], solution.homographies[frame][reference]);
        }
        for_each_eight([&](Index reference, Index first, int lanes) {
            Errors errors(links, first, lanes, solution.homographies[frame][reference].data);
            Floats deviations = length(errors.residual[0], errors.residual[1]);
            Ints mask = load_flags(links.mask.data + first, lanes);
            store(solution.deviations.data + first, 1, lanes, choose(mask, deviations, all(INFINITE_VALUE)));
        });
    }
}
