model MyPlant "A crude ethanol evaporator and a turbine that can stand by. It needs no library, and all its numbers are assumed."
  input Real pump_flow_kg_s(unit = "kg/s");
  input Real turbine_speed_rpm(unit = "rev/min");
  input Real bypass_valve(unit = "1") "The share of the exhaust that passes through the evaporator";
  input Real exhaust_mass_flow_kg_s(unit = "kg/s");
  input Real exhaust_temperature_K(unit = "K");
  input Boolean engage_turbine "With this input, the supervisor runs the plant. It is false at a cold start";

  output Real pressure_Pa(unit = "Pa");
  output Real outlet_temperature_K(unit = "K") "The temperature of the wall and of the fluid that leaves it";
  output Real turbine_power_W(unit = "W");

  parameter Real heat_capacity_J_K = 21000;
  parameter Real lag_s = 5 "The lag of the vapour's flow behind the boiling";
  parameter Real boiling_conductance_W_K = 15000;
  parameter Real ambient_K = 298;

  Real vapour_flow_kg_s, boiling_flow_kg_s, saturation_K, superheat, gained_W, spent_W, speed_ratio;
initial equation
  vapour_flow_kg_s = pump_flow_kg_s;
  outlet_temperature_K = if engage_turbine then saturation_K + 25 else ambient_K;
equation
  // The nozzle is choked, so the pressure is proportional to the flow.
  pressure_Pa = noEvent(max(3.15e7*vapour_flow_kg_s, 1e5));
  saturation_K = 351.4*(pressure_Pa/1e5)^0.083;
  superheat = noEvent(max(outlet_temperature_K - saturation_K, 0));

  // A wall that is too cool boils only a part of the pump's flow. The rest leaves as a liquid.
  boiling_flow_kg_s = noEvent(min(pump_flow_kg_s, boiling_conductance_W_K*superheat/9.6e5));
  lag_s*der(vapour_flow_kg_s) = boiling_flow_kg_s - vapour_flow_kg_s;

  gained_W = 0.8*1080*bypass_valve*exhaust_mass_flow_kg_s*(exhaust_temperature_K - outlet_temperature_K + 10);
  spent_W = vapour_flow_kg_s*(9.6e5 + 2200*superheat)
    + (pump_flow_kg_s - boiling_flow_kg_s)*2600*(outlet_temperature_K - ambient_K);
  heat_capacity_J_K*der(outlet_temperature_K) = gained_W - spent_W;

  speed_ratio = turbine_speed_rpm/1e5;
  turbine_power_W = if engage_turbine
    then 4e4*vapour_flow_kg_s*log(pressure_Pa/1e5)*speed_ratio*(2 - speed_ratio) else 0;

  assert(outlet_temperature_K < 750, "The fluid has decomposed");
  annotation(experiment(StopTime = 600, Tolerance = 1e-6));
end MyPlant;
