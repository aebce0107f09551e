// The adjoint of pde.cu, on the values that it has recorded. The weights that read a grid today are carried on to
// expiry by the transpose of each step. Summed against those values, they give the price's derivative by everything
// that a period holds. Where the holder exercises or a barrier is hit, a weight ends.
#include "local_variance.h"
#include "thomas.h"

// The derivatives that a period gets: by its rate, its carry and its variance, by beta, and by its dividend.
enum Slope { BY_RATE, BY_CARRY, BY_VARIANCE, BY_BETA, BY_KEEPS, BY_CASH, SLOPES };
constexpr int TRANSPOSED_BUFFERS = 13;
constexpr real DIVIDEND_STEP = 1e-7;

struct Transposed {
  Line& line;
  Buffer mass, earlier, later;  // the weights, on the values at the time reached; and the next values
  Buffer down, up, by_down, by_up;
  System system;
  reals waiting;  // this thread's part of today's value of rebates that are owed at expiry

  INLINE mask is_exercised(int i, const reals& value) const {
    return (value <= line.payoff[i] + 8 * EPSILON * (1 + abs(value))) & all_lanes(line.style.american);
  }
  INLINE mask is_out(int i) const { return (real(i) <= line.lower_node) | (real(i) >= line.upper_node); }

  // Spreads a weight over the nodes of the cubic through which a point is read.
  DEVICE void deposit(Buffer onto, const reals& point, const reals& first, const reals& final, const reals& weight) const {
    const reals start = line.cubic_start(line.left_of(point, first, final), first, final);
    reals x[4];
    UNROLL for (int k = 0; k < 4; ++k) x[k] = line.nodes.from(k).at(start);
    UNROLL for (int k = 0; k < 4; ++k) {
      reals share = weight;
      UNROLL for (int j = 0; j < 4; ++j) if (j != k) share *= (point - x[j]) / (x[k] - x[j]);
      onto.from(k).add_at(start, share);
    }
  }

  // The cubic crosses neither a barrier nor the exercise boundary.
  DEVICE void start(const reals& spot) const {
    reals first = line.first_fixed(false), final = line.last_fixed(false);
    ROLLED for (int i = 0; i <= line.last; ++i) {
      const mask stops = is_exercised(i, earlier[i]) & (line.payoff[i] > 0), is_below = line.nodes[i] <= spot;
      first = select(stops & is_below, max(first, real(i + 1)), first);
      final = select(stops & !is_below, min(final, real(i - 1)), final);
    }
    first = min(first, real(line.last - 1));
    FOR_SHARE(i, 0, line.style.size) mass[i] = 0;
    group_sync();
    if (group_rank() == 0) deposit(mass, spot, first, max(final, first + 1), 1);
    group_sync();
  }

  // The exercise boundary lies between nodes, where the excess over the payoff, a parabola, has its vertex. A node's
  // weight on an exercised neighbour is scaled for that distance (Shortley and Weller, 1938).
  INLINE reals nearness(int i, int neighbour, int opposite, real implicitness) const {
    auto excess = [&](int k) LAMBDA { return later[k] + implicitness * (earlier[k] - later[k]) - line.payoff[k]; };
    const mask borders = is_exercised(neighbour, earlier[neighbour]) & (line.payoff[opposite] > 0) & !is_out(neighbour);
    const reals near = max(excess(i), 0), far = excess(opposite);
    return select(borders & (far > 2 * near), 2 - 4 * near / far, 1);
  }

  // Gives this thread's part of the value that the step discounts, and adds that of a call's far end to `growing`.
  DEVICE reals advance(const Step& step, reals& growing) {
    const int size = line.style.size;
    const reals first = line.first_fixed(false), final = line.last_fixed(false), discount = 1 + step.shrink;
    const reals weight = step.implicitness * step.dt;
    auto is_free = [&](int i) LAMBDA { return (real(i) > first) & (real(i) < final) & !is_exercised(i, earlier[i]); };
    const bool is_smooth = line.style.american && !line.style.digital;
    if (group_rank() == 0) system.lower[0] = system.upper[line.last] = 0;
    FOR_SHARE(i, 0, size) {
      const mask free = is_free(i);
      const int a = line.before(i), b = line.after(i);
      reals below = select(free, weight, 0) * down[i], above = select(free, weight, 0) * up[i];
      if (is_smooth && some(free & (is_exercised(a, earlier[a]) | is_exercised(b, earlier[b]))))
        below *= nearness(i, a, b, step.implicitness), above *= nearness(i, b, a, step.implicitness);
      system.diag[i] = 1 + below + above, system.x[i] = discount * mass[i];
      if (i > 0) system.upper[i - 1] = -below;
      if (i < line.last) system.lower[i + 1] = -above;
    }
    group_sync();
    solve(system, size);

    const reals ahead = step.implicitness * step.inverse_discount;
    const real behind = 1 - step.implicitness, gain = 1 / step.implicitness;
    auto mixed = [&](int i) LAMBDA { return ahead * earlier[i] + behind * later[i]; };
    reals discounted = waiting;
    FOR_SHARE(i, 0, size) {
      const reals solved = system.x[i], given = discount * mass[i], here = mixed(i);
      const mask free = is_free(i);
      const reals held = select(free, solved, 0), ended = solved - held;
      by_down[i] += held * (mixed(line.before(i)) - here), by_up[i] += held * (mixed(line.after(i)) - here);
      discounted += mass[i] * earlier[i];
      mass[i] = gain * (held - behind * (given - ended));
      if (!some(ended != 0)) continue;
      const reals value = ended * earlier[i] * step.inverse_discount;
      const mask leaves = is_exercised(i, earlier[i]), is_far = !(leaves | is_out(i));
      discounted -= select(leaves | (is_out(i) & line.at_hit), value, 0);
      waiting += select(is_out(i) & !(leaves | line.at_hit), value, 0);
      mass[i] += select(is_far, i == line.last ? ended + step.growth * ended : ended, 0);
      if (i == line.last && !line.style.digital) growing += select(is_far & (line.sign > 0), value, 0);
    }
    group_sync();
    return discounted;
  }

  // The slope of `Line::exercised` in the node's own value.
  INLINE reals held_share(Buffer values, int i) const {
    const reals value = values[i];
    if (line.style.digital) {
      const reals share = line.share_in_the_money(i);
      return select(value > 0, 1 - share, 0) + select(value > line.cash, share, 0);
    }
    auto excess = [&](int k) LAMBDA { return values[k] - line.payoff[k]; };
    const reals here = excess(i), span = min(abs(excess(line.after(i)) - here), abs(here - excess(line.before(i))));
    return clamp(real(0.5) + here / (span + TINY), 0, 1);
  }

  // The transpose of `Date::undo`, which takes the `later` values to the `earlier`. A dividend's own derivatives come
  // from undoing the date again with it moved, if they are `wanted`.
  DEVICE void cross(const Date& date, bool wanted, Buffer again, reals& by_keeps, reals& by_cash) {
    const int size = line.style.size;
    const Buffer work = system.diag, landed = system.x;
    ROLLED for (int turn = wanted && some(date.drops) ? 0 : 2; turn < 3; ++turn) {
      Date moved = date;
      moved.keeps -= turn == 0 ? DIVIDEND_STEP : 0, moved.cash += turn == 1 ? DIVIDEND_STEP : 0;
      line.replace(again, later);
      moved.undo(line, again, again, work);
      reals total = 0;
      FOR_SHARE(i, 0, size) total += mass[i] * (again[i] - earlier[i]);
      if (turn == 0) by_keeps = total * (-1 / DIVIDEND_STEP);
      if (turn == 1) by_cash = total * (1 / DIVIDEND_STEP);
      group_sync();
    }
    const bool crosses = some(date.drops | date.watched);
    FOR_SHARE(i, 0, size) {
      const mask leaves = is_exercised(i, earlier[i]);
      const Landing landing(line, i, date.keeps, date.cash, date.watched);
      const reals out = select(is_out(i), 1, landing.below + landing.above), weight = select(leaves, 0, mass[i]);
      const mask takes_payoff = date.exercise_before & (line.payoff[i] > line.owed);
      waiting += select(line.at_hit | takes_payoff, 0, weight * out * line.owed);
      mass[i] = weight * (1 - out) * (crosses ? select(date.exercise_before, held_share(work, i), 1) : reals(1));
      again[i] = select(out > 0, landing.inside_point, max(date.keeps * line.nodes[i] - date.cash, 0));
      landed[i] = select(date.drops, 0, mass[i]);
    }
    group_sync();
    if (some(date.drops)) {
      const reals first = line.first_fixed(false), final = line.last_fixed(false);
      if (group_rank() == 0) ROLLED for (int i = 0; i < size; ++i)
        deposit(landed, clamp(again[i], line.nodes.at(first), line.nodes.at(final)), first, final,
                select(date.drops, mass[i], 0));
      line.replace(mass, landed);
    }
    if (some(date.exercise_after)) FOR_SHARE(i, 0, size) mass[i] *= select(date.exercise_after, held_share(later, i), 1);
    group_sync();
  }
};

// Adds derivatives by the nodes' mean variances over a span of time to those by the cells of a table that it overlaps.
// `given` has those derivatives, the nodes' places in the table, and the two ends of the span.
// Rounding can take a span just past the last of the `cells` that there is room for, which then takes the rest.
DEVICE void spread_over_table(const real* given, int size, const Smile& smile, const real* edges, int cells,
                              real* by_table) {
  const real from = given[2 * size], to = given[2 * size + 1];
  const int first = int(smile.first_row), room = first + cells - 1;
  const int final = int(smile.last_row) < room ? int(smile.last_row) : room;
  ROLLED for (int row = first; row <= final && (row == first || edges[row] < to); ++row) {
    const real start = row > first && edges[row] > from ? edges[row] : from;
    const real share = ((row < final && edges[row + 1] < to ? edges[row + 1] : to) - start) / (to - from);
    real* own = by_table + (row - first) * TABLE_NODES;
    if (share > 0) ROLLED for (int i = 0; i < size; ++i) {
      const int node = int(given[size + i]);
      const real slope = share * given[i], later = (given[size + i] - real(node)) * slope;
      own[node] += slope - later, own[node + 1] += later;
    }
  }
}

// Trade k is at `spots[k]` on the grid of `tasks[k]`, which has been solved with all its frames. It gets
// `slopes[period][slope][k]`. Under local volatility it also adds to `by_table[k][cell][node]`, and works in `notes[k]`.
KERNEL void transposed(WORK, const Style* styles, const Task* tasks, const Contract* contracts, const Piece* pieces,
                       const Period* periods, const Stage* all_stages, const Model* models, const Smile* smiles,
                       const real* edges, const real* accrued, const real* frames, const real* spots, int64 trades,
                       int by_dividends, int cells, int note_length, real* notes, real* slopes, real* by_table) {
  FOR_EACH(Item, work) {
    const Problems<Item> item(work, styles, tasks);
    const Style* style = &item.style;
    const Stage* stages = all_stages + style->first_stage;
    const int size = style->size, frame_count = style->frames;
    Arena arena{work.scratch};
    Line line(item, contracts, pieces, arena);
    auto buffer = [&] { return arena.take((size + GROUP) | 1); };
    Transposed solver = {line,     buffer(), buffer(), buffer(), buffer(),
                         buffer(), buffer(), buffer(), {buffer(), buffer(), buffer(), buffer()}, 0};
    const Buffer spare = buffer(), parts = buffer();
    LocalVariance local(item, line, smiles, edges, accrued, arena);
    const reals beta = item.read(models, &Model::beta), rebate = line.owed;
    int64 frame = frame_count;
    auto next_values = [&]() LAMBDA {
      const Buffer passed = solver.earlier;
      solver.earlier.start = solver.later.start, solver.later.start = passed.start;
      if (--frame < 0) return line.expire(solver.later, solver.later);
      work.read_row(solver.later, [&](int64 k) { return frames + tasks[k].first_value + frame * size; }, size);
      group_sync();
    };
    auto field = [&](int p, real Period::*member) { return item.read(periods, p, member); };
    reals interest = 0;  // from the time reached to expiry
    ROLLED for (int p = 0; p < style->periods; ++p) interest += field(p, &Period::rate) * field(p, &Period::length);

    next_values();
    ROLLED for (int p = 0; p < style->periods; ++p) {
      auto read = [&](real Period::*member) { return field(p, member); };
      line.set_barriers(item, contracts, read(&Period::dormant) > 0);
      const reals length = read(&Period::length), rate = read(&Period::rate), carry = read(&Period::carry);
      const reals variance = read(&Period::variance);
      reals found[SLOPES] = {};
      if (!style->local) FOR_SHARE(i, 0, size) generate(line, i, variance, carry, beta, solver.down[i], solver.up[i]);
      ROLLED for (int s = style->stages - 1; s >= 0; --s) {
        const Step step = line.step(length, rate, carry, stages[s]);
        if (style->local)
          local.pass(line, step.dt * real(stages[s].steps), carry, [&](int i, const reals& down, const reals& up) LAMBDA {
            solver.down[i] = down, solver.up[i] = up;
          });
        FOR_SHARE(i, 0, size) solver.by_down[i] = solver.by_up[i] = 0;
        reals discounted = 0, growing = 0;
        ROLLED for (int n = 0; n < stages[s].steps; ++n) {
          next_values();
          if (frame == frame_count - 2) solver.start(work.read(spots));
          discounted += solver.advance(step, growing);
        }
        found[BY_RATE] -= step.dt * discounted, found[BY_CARRY] += step.dt * growing;
        FOR_SHARE(i, 0, size) {
          const Differences d(line, i);
          const reals by_down = step.dt * solver.by_down[i], by_up = step.dt * solver.by_up[i];
          const reals by_local = by_down * d.curve_down + by_up * d.curve_up;
          // Where drift outweighs diffusion, it is the drift that sets the variance.
          const mask drifts = min(solver.down[i], solver.up[i]) < real(1e-9) * max(solver.down[i], solver.up[i]);
          const reals ratio = select(carry > 0, d.slope_down, d.slope_up) / (select(carry > 0, d.curve_down, d.curve_up) + TINY);
          found[BY_CARRY] += by_down * d.slope_down + by_up * d.slope_up - select(drifts, by_local * ratio, 0);
          reals by_variance = spare[i] = select(drifts, 0, by_local);
          if (some(beta != 1) || !style->local) {
            const reals twice = 2 * log(max(line.nodes[i], TINY));
            if (some(beta != 1)) by_variance *= exp(min((beta - 1) * twice, 200));
            found[BY_VARIANCE] += by_variance, found[BY_BETA] += by_variance * variance * twice;
          }
        }
        group_sync();
        if (!style->local) continue;
        real* own_notes = notes + work.index * note_length;
        if (group_rank() == 0) parts[0] = local.time - step.dt * real(stages[s].steps), parts[1] = local.time;
        group_sync();
        work.write_rows(own_notes, note_length, spare, size), work.write_rows(own_notes + 2 * size, note_length, parts, 2);
        if (p == 0 && s == style->stages - 1) work.write_rows(own_notes + size, note_length, local.places, size);
        group_sync();
        if (group_rank() == 0) work.each([&](int64 k) LAMBDA {
          spread_over_table(notes + k * note_length, size, smiles[tasks[k].problem], edges, cells,
                            by_table + k * cells * TABLE_NODES);
        });
        group_sync();
      }
      interest -= rate * length, line.owed = select(line.at_hit, rebate, rebate * exp(-interest));
      next_values();
      solver.cross(Date(*style, p == style->periods - 1, read), by_dividends, spare, found[BY_KEEPS], found[BY_CASH]);
      UNROLL for (int k = 0; k < SLOPES; ++k) {
        parts[group_rank()] = found[k];
        group_sync();
        reals total = 0;
        ROLLED for (int rank = 0; rank < GROUP; ++rank) total += parts[rank];
        if (group_rank() == 0) work.write(slopes + (int64(p) * SLOPES + k) * trades, total);
        group_sync();
      }
    }
  }
}
