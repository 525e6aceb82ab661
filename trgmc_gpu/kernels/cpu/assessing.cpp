#include "assessing.h"

namespace {

enum Sum { TESTED, FOUND, AGREEING, STRENGTH };

float uncertainty(Input<float, 2> covariance, Input<float, 2> leverage) {
    float variance = 0;
    for (Index entry = 0; entry < covariance.size(); ++entry) variance += covariance.data[entry] * leverage.data[entry];
    return variance >= 0 && variance < INFINITE_VALUE ? std::sqrt(variance) : 1;
}

}  // namespace

void assess(const Links& links, Input<float, 3> prior_weight, const Solved& solution, Input<Index, 1> groups,
            Input<float, 1> pitches, Input<float, 2> leverage, const Judging& judging, Assessment out) {
    auto [frames, references, count] = links.mask.shape;
    std::fill_n(out.sums.data, out.sums.size(), 0.0f);
    for (Index frame = 0; frame < frames; ++frame) {
        Scatter inliers;
        float weighted_error = 0, total_weight = 0;
        out.is_plausible[frame] = true;
        for (Index reference = 0; reference < references; ++reference) {
            out.is_plausible[frame] &= is_plausible(solution.homographies[frame][reference].data, judging);
            for (Index column = 0, link = (frame * references + reference) * count; column < count; ++column, ++link) {
                if (!links.mask.data[link]) continue;
                const float* rows = links.sqrt_information.data + 4 * link;
                const float weight = links.weight.data[link], deviation = solution.deviations.data[link];
                const float agreeing = deviation < judging.inlier_deviation ? weight : 0;
                const float vote = agreeing * strength(rows, pitches[groups[column]], judging);
                float* sums = out.sums[frame][reference][groups[column]].data;
                sums[TESTED] += prior_weight.data[link];
                sums[FOUND] += weight;
                sums[AGREEING] += agreeing;
                sums[STRENGTH] += vote;
                inliers.add(links.target.data + 2 * link, vote);
                if (deviation < judging.counted_deviation) {
                    float squared_precision = rows[0] * rows[0] + rows[1] * rows[1];
                    weighted_error += weight * std::sqrt(squared_precision) * deviation;
                    total_weight += weight * squared_precision;
                }
            }
        }
        out.error[frame] = weighted_error / std::max(total_weight, 1e-6f);
        out.uncertainty[frame] = uncertainty(solution.covariance[frame], leverage);
        out.breadth[frame] = float(inliers.breadth());
    }
}
