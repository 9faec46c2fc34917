/* The path by which Tmax programs know this header. */
#include "../tx.h"
