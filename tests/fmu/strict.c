/* An FMI 3 controller of both kinds that aborts on a call that the standard forbids, or refuses it.
   It has a clock that adds up its period, as Modelica tools' clocks do. At each tick it copies the time that it is
   given into the pump's output, and counts the tick. test_fmi_standard.py has its model description. */

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define API __declspec(dllexport)
#else
#define API
#endif

enum { OK, ERROR = 3, FATAL };
enum { INSTANTIATED, CONFIGURING, INITIALISING, RUNNING, FAILED, CORRUPT };
enum { GIVEN = 1, SEEN, PERIOD, FAULT, TABLE, SIZE, IN_CONTROL, COUNTS };
typedef void (*Logger)(void *, int, const char *, const char *);
typedef struct {
    Logger log;
    int mode, size;
    bool in_control;
    double time, next_tick, values[8], table[8], counts[3]; /* Ticks watched, ticks in control, the table's sum. */
} Unit;

static Unit *make(Logger log) {
    Unit *unit = calloc(1, sizeof *unit);
    unit->log = log, unit->size = 2, unit->values[PERIOD] = 2, unit->table[0] = 1, unit->table[1] = 2;
    return unit;
}
static int refuse(Unit *unit, const char *text) { return unit->log(NULL, ERROR, "", text), unit->mode = FAILED, ERROR; }
static void tick_if_due(Unit *unit) {
    for (; unit->next_tick <= unit->time; unit->next_tick += unit->values[PERIOD])
        unit->values[SEEN] = unit->values[GIVEN], unit->counts[unit->in_control]++;
}

API void *fmi3InstantiateCoSimulation(char *a, char *b, char *c, bool d, bool e, bool f, bool g, void *h, size_t i,
                                      void *j, Logger log) { return make(log); }
API void *fmi3InstantiateModelExchange(char *a, char *b, char *c, bool d, bool e, void *f, Logger log) { return make(log); }
API void fmi3FreeInstance(Unit *unit) { if (unit->mode == CORRUPT) abort(); free(unit); }
API int fmi3Terminate(Unit *unit) { if (unit->mode != RUNNING) abort(); return OK; }
API int fmi3EnterConfigurationMode(Unit *unit) { return unit->mode = CONFIGURING, OK; }
API int fmi3ExitConfigurationMode(Unit *unit) { return unit->mode = INSTANTIATED, OK; }
API int fmi3EnterInitializationMode(Unit *unit, bool has_tolerance, double tolerance, double start) {
    if (!has_tolerance || !(tolerance > 0)) return refuse(unit, "No tolerance");
    return start ? refuse(unit, "The start time must be 0") : (unit->mode = INITIALISING, OK);
}
API int fmi3ExitInitializationMode(Unit *unit) {
    for (int i = 0; i < unit->size; i++) unit->counts[2] += unit->table[i];
    return unit->mode = RUNNING, tick_if_due(unit), OK;
}
API int fmi3SetUInt64(Unit *unit, unsigned *references, size_t n, unsigned long long *values) {
    return unit->mode == CONFIGURING ? (unit->size = (int)*values, OK) : refuse(unit, "Not in configuration mode");
}
API int fmi3SetBoolean(Unit *unit, unsigned *references, size_t n, bool *values) { return unit->in_control = *values, OK; }
API int fmi3SetFloat64(Unit *unit, unsigned *references, size_t n, double *values, size_t count) {
    if (count != (size_t)(*references == TABLE ? unit->size : 1)) return refuse(unit, "The wrong number of values");
    memcpy(*references == TABLE ? unit->table : unit->values + *references, values, count * sizeof *values);
    return OK;
}
API int fmi3GetFloat64(Unit *unit, unsigned *references, size_t n, double *values, size_t count) {
    if (count != (*references == COUNTS ? 3 : 1)) return refuse(unit, "The wrong number of values");
    memcpy(values, *references == COUNTS ? unit->counts : unit->values + *references, count * sizeof *values);
    return OK;
}
API int fmi3DoStep(Unit *unit, double time, double step, bool a, bool *b, bool *ends) {
    switch ((int)unit->values[FAULT]) {
    case 1: return refuse(unit, "uMax < uMin"), refuse(unit, "The step failed");
    case 2: return printf("LOG_ASSERT | error | The tank is empty\n"), unit->mode = FAILED, ERROR;
    case 3: return unit->mode = CORRUPT, FATAL;
    case 4: return *ends = true, OK;
    }
    return unit->time = time + step, tick_if_due(unit), OK;
}
API int fmi3SetTime(Unit *unit, double time) { return unit->time = time, OK; }
API int fmi3UpdateDiscreteStates(Unit *unit, bool *a, bool *b, bool *c, bool *d, bool *has_next, double *next) {
    return tick_if_due(unit), *has_next = true, *next = unit->next_tick, OK;
}
