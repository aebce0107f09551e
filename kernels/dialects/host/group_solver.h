// A CPU's group is one lane, which solves its system alone.
#pragma once

INLINE void solve(const System& system, int size) { solve_alone(system, size); }
