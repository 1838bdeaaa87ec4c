model MyPi "A sampled PI controller that holds the superheat with the pump. It needs no library."
  input Real superheat_K(unit = "K");
  input Real last_pump_flow_kg_s(unit = "kg/s") "The last command, after it was clipped to the pump's range";

  // The turbine's speed and the valve are no outputs, so they stay as they are.
  discrete output Real pump_flow_kg_s(unit = "kg/s", start = 0, fixed = true);

  parameter Real sample_time_s = 2 "A parameter of this name receives the run's sample time";
  parameter Real set_point_K = 25;
  parameter Real gain_kg_s_K = 6e-4;
  parameter Real integral_time_s = 40;

  discrete Real error_K(start = 0, fixed = true);
  discrete Integer samples(start = 0, fixed = true);
equation
  // In this velocity form, the controller takes over without a bump, and its integral cannot wind up.
  when sample(0, sample_time_s) then
    samples = pre(samples) + 1;
    error_K = superheat_K - set_point_K;
    pump_flow_kg_s = last_pump_flow_kg_s + gain_kg_s_K*(
      (if samples > 1 then error_K - pre(error_K) else 0) + error_K*sample_time_s/integral_time_s);
  end when;
end MyPi;
