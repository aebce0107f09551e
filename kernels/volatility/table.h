// The nodes of a row of Dupire's table, which gpupricer/volatility/dupire.py describes.
#pragma once
#include "dialect.h"

constexpr int TABLE_NODES = 512;

// A place among the nodes, for a log-spot that is `distance` of the table's widths from its centre.
struct Place {
  reals node, share;  // the node before it, and how far it is from there to the next
  reals pace;         // the nodes that it passes for each unit of distance

  INLINE explicit Place(const reals& distance) {
    constexpr real HALF = real(0.5) * (TABLE_NODES - 1);
    const reals inverse = reciprocal(1 + abs(distance)), place = clamp(HALF + HALF * distance * inverse, 0, TABLE_NODES - 2);
    node = nearest_integer(place - real(0.5)), share = place - node, pace = HALF * inverse * inverse;
  }
};

// The height of a row between its nodes, and the slope of that in the distance.
INLINE reals height(const real* table, const reals& row, const reals& distance) {
  const Place place(distance);
  reals here, next;
  look_up<1>(table + shared_integer(row) * TABLE_NODES, place.node, here, next);
  return here + place.share * (next - here);
}
INLINE reals incline(const real* table, const reals& row, const reals& distance) {
  const Place place(distance);
  reals here, next;
  look_up<1>(table + shared_integer(row) * TABLE_NODES, place.node, here, next);
  return place.pace * (next - here);
}
