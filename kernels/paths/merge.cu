// Pools the blocks of one round of one payoff, in an order that nothing else in the batch affects.
#include "moments.h"

constexpr int ROUND_BLOCKS = 1024;

// Item `payoff × rounds + round` gets its samples' mean and their squared deviations from it.
// `samples` counts from the first of the `blocks`.
KERNEL void merge(WORK, const BlockMoments* moments, int blocks, int64 samples, double* means, double* squares) {
  const int rounds = (blocks + ROUND_BLOCKS - 1) / ROUND_BLOCKS;
  FOR_EACH(Warp, warp) {
    const BlockMoments* row = moments + warp.index / rounds * blocks;
    const int begin = int(warp.index % rounds) * ROUND_BLOCKS;
    const int end = begin + ROUND_BLOCKS < blocks ? begin + ROUND_BLOCKS : blocks;
    const double origin = row[begin].shift + row[begin].sum / BLOCK_SAMPLES;
    reals count = 0, sum = 0, sum_squares = 0;
    for (int block = begin; block < end; block += Warp::SIZE) {
      auto field = [&](double BlockMoments::*member) LAMBDA {
        return warp.spread([&](int rank) { return block + rank < end ? row[block + rank].*member : 0.0; });
      };
      reals number = warp.rank() + real(block);
      reals size = select(number < real(end), min(real(samples) - number * BLOCK_SAMPLES, BLOCK_SAMPLES), 0);
      reals offset = field(&BlockMoments::shift) - origin, block_sum = field(&BlockMoments::sum);
      count += size;
      sum += block_sum + size * offset;
      sum_squares += field(&BlockMoments::squares) + offset * (2 * block_sum + size * offset);
    }
    const double total = warp.sum(sum), mean = total / warp.sum(count);
    const double scatter = warp.sum(sum_squares) - total * mean;
    if (warp.leads()) {
      means[warp.index] = origin + mean;
      squares[warp.index] = scatter;
    }
  }
}
