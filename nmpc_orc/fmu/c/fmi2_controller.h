/* The Co-Simulation functions of an exported controller.
   `values` holds its N_GIVEN readings, its commands, its status and its two diagnostics, in this order.
   The controller runs at the start of the first step that begins at or after each sample time, and its outputs are
   held in between. */

/* Until the first sample, the commands repeat the last commands that are given among the readings. */
static void refresh(Unit *unit) {
    if (unit->is_stale && !unit->samples)
        memcpy(unit->values + N_GIVEN, unit->values + FIRST_LAST_COMMAND, N_LAST_COMMANDS * sizeof(double));
}

fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time_s, fmi2Real step_s, fmi2Boolean no_rollback) {
    Unit *unit = component;
    orc_readings readings;
    orc_commands commands;
    (void)no_rollback;
    if (step_s > 1.001 * ORC_SAMPLE_TIME_S) return complain(unit, fmi2Error, "A step may last sample_time_s at most.");
    if (!unit->samples) orc_init(&unit->controller), unit->first_s = time_s;
    if (time_s < unit->first_s + (unit->samples - 1e-6) * ORC_SAMPLE_TIME_S) return fmi2OK;
    unit->samples++;
    memcpy(&readings, unit->values, sizeof readings);
    unit->values[N_GIVEN + N_COMMANDS] = orc_step(&unit->controller, &readings, &commands);
    memcpy(unit->values + N_GIVEN, &commands, sizeof commands);
    unit->values[N_GIVEN + N_COMMANDS + 1] = (double)unit->controller.rejected_readings;
    unit->values[N_GIVEN + N_COMMANDS + 2] = unit->controller.is_blind;
    return fmi2OK;
}

fmi2Status fmi2CancelStep(fmi2Component component) UNSUPPORTED((void)0)
fmi2Status fmi2SetRealInputDerivatives(fmi2Component component, const fmi2ValueReference a[], size_t b,
                                       const fmi2Integer c[], const fmi2Real d[])
    UNSUPPORTED((void)a; (void)b; (void)c; (void)d)
fmi2Status fmi2GetRealOutputDerivatives(fmi2Component component, const fmi2ValueReference a[], size_t b,
                                        const fmi2Integer c[], fmi2Real d[])
    UNSUPPORTED((void)a; (void)b; (void)c; (void)d)

#define NO_STATUS(name, type) \
    fmi2Status name(fmi2Component component, const fmi2StatusKind kind, type *value) { \
        (void)component, (void)kind, (void)value; \
        return fmi2Discard; \
    }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, fmi2Real)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)
