/* The Model Exchange functions of an exported plant, around the generated function `equations`.
   `values` holds the states, their rates, the N_GIVEN inputs and parameters, and the other outputs, in this order.
   Each event function is positive while the model is valid. The FMU's one event indicator is the smallest of them,
   and the simulation ends when it reaches zero. */

/* Compute the rates and the outputs, and also the event functions unless `events` is NULL. */
static void evaluate(Unit *unit, double events[N_EVENTS]) {
    double *states = unit->values, *given = states + 2 * N_STATES, work[N_WORK];
    const double *arguments[2];
    double *results[3];
    arguments[0] = states, arguments[1] = given;
    results[0] = states + N_STATES, results[1] = given + N_GIVEN, results[2] = events;
    equations(arguments, results, NULL, work, 0);
    unit->is_stale = 0;
}

static void refresh(Unit *unit) {
    if (unit->is_stale) evaluate(unit, NULL);
}

/* Store the smallest event function in `indicator`, and return its index. */
static int smallest_event(Unit *unit, double *indicator) {
    double events[N_EVENTS];
    int i, smallest = 0;
    evaluate(unit, events);
    for (i = 1; i < N_EVENTS; i++)
        if (events[i] < events[smallest]) smallest = i;
    *indicator = events[smallest];
    return smallest;
}

/* Return whether the model has left its valid range, and log the cause if it has. */
static fmi2Boolean has_left_range(Unit *unit) {
    double indicator;
    int smallest = smallest_event(unit, &indicator);
    if (indicator > 0) return fmi2False;
    complain(unit, fmi2Warning, CAUSES[smallest]);
    return fmi2True;
}

static fmi2Status copy_states(Unit *unit, double *to, const double *from, size_t count) {
    if (count != N_STATES) return complain(unit, fmi2Error, "That is not the number of states.");
    memcpy(to, from, N_STATES * sizeof *to);
    return fmi2OK;
}

NOTHING_TO_DO(fmi2EnterEventMode)
NOTHING_TO_DO(fmi2EnterContinuousTimeMode)

fmi2Status fmi2NewDiscreteStates(fmi2Component component, fmi2EventInfo *event) {
    memset(event, 0, sizeof *event);
    event->terminateSimulation = has_left_range(component);
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component component, fmi2Boolean no_rollback, fmi2Boolean *is_event,
                                       fmi2Boolean *ends) {
    (void)no_rollback;
    *is_event = fmi2False, *ends = has_left_range(component);
    return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component component, fmi2Real time_s) {
    ((Unit *)component)->time_s = time_s;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component component, const fmi2Real states[], size_t count) {
    Unit *unit = component;
    unit->is_stale = 1;
    return copy_states(unit, unit->values, states, count);
}

fmi2Status fmi2GetContinuousStates(fmi2Component component, fmi2Real states[], size_t count) {
    return copy_states(component, states, ((Unit *)component)->values, count);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component component, fmi2Real nominals[], size_t count) {
    return copy_states(component, nominals, NOMINAL, count);
}

fmi2Status fmi2GetDerivatives(fmi2Component component, fmi2Real rates[], size_t count) {
    Unit *unit = component;
    refresh(unit);
    return copy_states(unit, rates, unit->values + N_STATES, count);
}

fmi2Status fmi2GetEventIndicators(fmi2Component component, fmi2Real indicators[], size_t count) {
    if (count != 1) return complain(component, fmi2Error, "There is one event indicator.");
    smallest_event(component, indicators);
    return fmi2OK;
}
