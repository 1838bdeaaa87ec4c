/* A user's program, written against the first released header, which is beside it. Never change either. */

#include <math.h>
#include <stddef.h>
#include <stdio.h>

#include <orc_controller.h>

#define REQUIRE(condition) if (!(condition)) return printf("Failed: %s\n", #condition), 1

/* A plant in a steady state, with a little noise on each sensor. */
static orc_readings sensed(int sample, double in_control) {
    const double noise = 1 + 2e-4 * sin(2.0 * sample);
    orc_readings readings = {0, 964919, 442.8, 2809.6, 440.0, 0.1766, 603.8, 1e9, 0.03065, 88191, 1, 0};
    readings.time_s = 10 + sample * ORC_SAMPLE_TIME_S;
    readings.pressure_Pa *= noise;
    readings.outlet_temperature_K *= noise;
    readings.turbine_power_W *= noise;
    readings.exhaust_outlet_temperature_K *= noise;
    readings.exhaust_mass_flow_kg_s *= noise;
    readings.exhaust_temperature_K *= noise;
    readings.in_control = in_control;
    return readings;
}

int main(void) {
    static orc_controller controller;
    orc_readings readings = sensed(0, 1);
    orc_commands commands;
    int sample;
    REQUIRE(sizeof readings == 12 * sizeof(double) && offsetof(orc_readings, in_control) == 11 * sizeof(double));
    REQUIRE(sizeof commands == 3 * sizeof(double) && offsetof(orc_commands, bypass_valve) == 2 * sizeof(double));
    REQUIRE(ORC_SOLVED == 0 && ORC_FALLBACK == 1 && ORC_HOLDING == 2);

    orc_init(&controller);
    readings.pressure_Pa = NAN; /* It starts once all readings are there. */
    REQUIRE(orc_step(&controller, &readings, &commands) == ORC_HOLDING);
    for (sample = 1; sample < 30; sample++) {
        readings = sensed(sample, 0);
        REQUIRE(orc_step(&controller, &readings, &commands) == ORC_HOLDING);
        REQUIRE(commands.pump_flow_kg_s == readings.last_pump_flow_kg_s);
        REQUIRE(commands.turbine_speed_rpm == readings.last_turbine_speed_rpm);
        REQUIRE(commands.bypass_valve == readings.last_bypass_valve);
    }
    for (; sample < 34; sample++) {
        readings = sensed(sample, 1);
        if (sample == 32) readings.outlet_temperature_K = NAN;
        REQUIRE(orc_step(&controller, &readings, &commands) == ORC_SOLVED);
        REQUIRE(fabs(commands.pump_flow_kg_s / readings.last_pump_flow_kg_s - 1) < 0.25);
        REQUIRE(commands.bypass_valve > 0.9);
    }
    puts("Passed");
    return 0;
}
