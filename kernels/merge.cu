// Pools the blocks of one round of one payoff, in an order that nothing else in the batch affects.
#include "moments.h"

constexpr int ROUND_BLOCKS = 1024;

// Item `payoff × rounds + round` gets its samples' mean and their squared deviations from it.
// `samples` counts from the first of the `blocks`.
KERNEL void merge(WORK, const BlockMoments* moments, int blocks, int64 samples, double* means, double* squares) {
  const int rounds = (blocks + ROUND_BLOCKS - 1) / ROUND_BLOCKS;
  FOR_EACH(Team, team) {
    const BlockMoments* row = moments + team.index / rounds * blocks;
    const int begin = int(team.index % rounds) * ROUND_BLOCKS;
    const int end = begin + ROUND_BLOCKS < blocks ? begin + ROUND_BLOCKS : blocks;
    const double origin = row[begin].shift + row[begin].sum / BLOCK_SAMPLES;
    reals count = 0, sum = 0, sum_squares = 0;
    for (int block = begin; block < end; block += Team::SIZE) {
      auto field = [&](double BlockMoments::*member) LAMBDA {
        return team.spread([&](int rank) { return block + rank < end ? row[block + rank].*member : 0.0; });
      };
      reals number = team.rank() + real(block);
      reals size = select(number < real(end), min(real(samples) - number * BLOCK_SAMPLES, BLOCK_SAMPLES), 0);
      reals offset = field(&BlockMoments::shift) - origin, block_sum = field(&BlockMoments::sum);
      count += size;
      sum += block_sum + size * offset;
      sum_squares += field(&BlockMoments::squares) + offset * (2 * block_sum + size * offset);
    }
    const double total = team.sum(sum), mean = total / team.sum(count);
    const double scatter = team.sum(sum_squares) - total * mean;
    if (team.leads()) {
      means[team.index] = origin + mean;
      squares[team.index] = scatter;
    }
  }
}
