// The smallest kernel. A backend builds it when it starts, to see that its compiler works.
#include "dialect.h"

KERNEL void probe(WORK, real* values) {
  FOR_EACH(Item, item) item.write(values, 1);
}
