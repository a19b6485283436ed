/* What the two halves of linenet share. */
#pragma once
#include "kernel.h"

enum { DIRECTIONS = 15, PROBES = 8, FEATURES = DIRECTIONS + 1, ROWS = DIRECTIONS + PROBES + 1 };
static const float MOST_UNEXPLAINED = 50;
