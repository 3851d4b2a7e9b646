// `Entry` of context.py.
#pragma once

enum { SIGNAL, INTERFERENCE, WEIGHT, SERVED, AGE, ENTRIES };
