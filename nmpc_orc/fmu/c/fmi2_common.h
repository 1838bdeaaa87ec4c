/* The FMI 2 functions that are common to the exported plant and the exported controller.
   All variables are real, and a value reference is an index into `values`.
   Define INTERFACE, GUID, N_VARIABLES and START before this file, and OWN_MEMBERS if the FMU has more state.
   Define the function `refresh` after it. */

#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

#ifndef OWN_MEMBERS
#define OWN_MEMBERS
#endif

typedef struct {
    double values[N_VARIABLES];
    double time_s;
    int is_stale; /* This is true if a value was set after the outputs were computed. */
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[64];
    OWN_MEMBERS /* These must come right after `name`. A reset sets them to 0. */
} Unit;

/* Bring the outputs up to date, if they are stale. */
static void refresh(Unit *unit);

static fmi2Status complain(const Unit *unit, fmi2Status status, const char *text) {
    if (unit->logger) unit->logger(unit->environment, unit->name, status, "logStatusError", "%s", text);
    return status;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component component) {
    Unit *unit = component;
    memcpy(unit->values, START, sizeof unit->values);
    memset(unit->name + sizeof unit->name, 0, sizeof *unit - offsetof(Unit, name) - sizeof unit->name);
    unit->time_s = 0;
    unit->is_stale = 1;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Unit *unit;
    (void)resources, (void)visible, (void)logging;
    if (type != INTERFACE || !guid || strcmp(guid, GUID) || !(unit = calloc(1, sizeof *unit))) return NULL;
    if (callbacks) unit->logger = callbacks->logger, unit->environment = callbacks->componentEnvironment;
    strncat(unit->name, name ? name : "", sizeof unit->name - 1);
    fmi2Reset(unit);
    return unit;
}

void fmi2FreeInstance(fmi2Component component) { free(component); }

fmi2Status fmi2SetupExperiment(fmi2Component component, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start_s, fmi2Boolean has_stop, fmi2Real stop_s) {
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop_s;
    ((Unit *)component)->time_s = start_s;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component component, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[]) {
    Unit *unit = component;
    size_t i;
    refresh(unit);
    for (i = 0; i < count; i++) {
        if (references[i] >= N_VARIABLES) return complain(unit, fmi2Error, "There is no such variable.");
        values[i] = unit->values[references[i]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component component, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[]) {
    Unit *unit = component;
    size_t i;
    unit->is_stale = 1;
    for (i = 0; i < count; i++) {
        if (references[i] >= N_VARIABLES) return complain(unit, fmi2Error, "There is no such variable.");
        unit->values[references[i]] = values[i];
    }
    return fmi2OK;
}

#define NOTHING_TO_DO(name) \
    fmi2Status name(fmi2Component component) { (void)component; return fmi2OK; }
NOTHING_TO_DO(fmi2EnterInitializationMode)
NOTHING_TO_DO(fmi2ExitInitializationMode)
NOTHING_TO_DO(fmi2Terminate)

fmi2Status fmi2SetDebugLogging(fmi2Component component, fmi2Boolean on, size_t count, const fmi2String kinds[]) {
    (void)component, (void)on, (void)count, (void)kinds;
    return fmi2OK;
}

#define NONE_OF(name, type) \
    fmi2Status name(fmi2Component component, const fmi2ValueReference references[], size_t count, type values[]) { \
        (void)references, (void)values; \
        return count ? complain(component, fmi2Error, "All variables are real.") : fmi2OK; \
    }
NONE_OF(fmi2GetInteger, fmi2Integer)
NONE_OF(fmi2GetBoolean, fmi2Boolean)
NONE_OF(fmi2GetString, fmi2String)
NONE_OF(fmi2SetInteger, const fmi2Integer)
NONE_OF(fmi2SetBoolean, const fmi2Boolean)
NONE_OF(fmi2SetString, const fmi2String)

/* The model description declares none of these capabilities, but importers expect the symbols. */
#define UNSUPPORTED(unused) { unused; return complain(component, fmi2Error, "This function is not supported."); }
fmi2Status fmi2GetFMUstate(fmi2Component component, fmi2FMUstate *a) UNSUPPORTED((void)a)
fmi2Status fmi2SetFMUstate(fmi2Component component, fmi2FMUstate a) UNSUPPORTED((void)a)
fmi2Status fmi2FreeFMUstate(fmi2Component component, fmi2FMUstate *a) UNSUPPORTED((void)a)
fmi2Status fmi2SerializedFMUstateSize(fmi2Component component, fmi2FMUstate a, size_t *b)
    UNSUPPORTED((void)a; (void)b)
fmi2Status fmi2SerializeFMUstate(fmi2Component component, fmi2FMUstate a, fmi2Byte b[], size_t c)
    UNSUPPORTED((void)a; (void)b; (void)c)
fmi2Status fmi2DeSerializeFMUstate(fmi2Component component, const fmi2Byte a[], size_t b, fmi2FMUstate *c)
    UNSUPPORTED((void)a; (void)b; (void)c)
fmi2Status fmi2GetDirectionalDerivative(fmi2Component component, const fmi2ValueReference a[], size_t b,
                                        const fmi2ValueReference c[], size_t d, const fmi2Real e[], fmi2Real f[])
    UNSUPPORTED((void)a; (void)b; (void)c; (void)d; (void)e; (void)f)
