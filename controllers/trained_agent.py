"""An agent that benchmarks/train_agent.py has trained, as a controller. It needs Stable-Baselines3.

Try it: nmpc-orc compare motorway -c trained_agent.py:TrainedAgent --set file=agents/agent-0.zip -c pi
"""

from stable_baselines3 import PPO

from nmpc_orc import AgentController


class TrainedAgent(AgentController):
    """It applies the mean of the policy, without the noise of training. Load only files that you trust."""

    def __init__(self, file="agents/agent-0.zip"):
        self.agent = PPO.load(file, device="cpu")
        super().__init__(self.agent.agent_settings)

    def act(self, observation):
        return self.agent.predict(observation, deterministic=True)[0]
