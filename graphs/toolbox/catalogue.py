"""The list of all study tools, in the order in which models and users see them."""

from typing import Any

from pydantic import Field, ValidationError

from simwright.core.errors import InputError, suggest
from simwright.graphs.toolbox import (
    listing_tools,
    result_tools,
    run_tools,
    simulator_tools,
    skeleton_tools,
    study_tools,
    trial_tools,
)
from simwright.graphs.toolbox.tool import Invocation, StudyTool, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace

_ACTIONS: tuple[type[ToolAction], ...] = (
    listing_tools.ListProblems,
    listing_tools.ListWorlds,
    listing_tools.ListMethods,
    simulator_tools.DescribeSimulator,
    simulator_tools.TrySimulator,
    study_tools.OpenStudy,
    study_tools.DraftStudy,
    study_tools.AmendStudy,
    listing_tools.ReadTable,
    skeleton_tools.DiscoverSkeleton,
    skeleton_tools.EditSkeleton,
    skeleton_tools.RehearseSchedule,
    run_tools.StartRun,
    run_tools.ExtendRun,
    run_tools.PauseRun,
    run_tools.ResumeRun,
    run_tools.RunStatus,
    trial_tools.EvaluateDesign,
    trial_tools.CompareDesigns,
    result_tools.ExplainResult,
    result_tools.WriteReport,
)


def build_tools(workspace: Workspace) -> dict[str, StudyTool]:
    """Return every tool by name, bound to the workspace."""
    tools = (StudyTool(workspace, action) for action in _ACTIONS)
    return {tool.name: tool for tool in tools}


# Only the MCP server offers this. Elsewhere the program itself shows the plan, and asks.
class ShowPlan(ToolAction):
    """Show the plan and cost of a tool that spends, such as start_run, without doing anything.

    Show it to the user, and wait for their yes before calling that tool.
    """

    tool: str = Field("start_run", description="the tool's name")
    arguments: dict[str, Any] = Field({}, description="its arguments")

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Return what the user would be asked to approve."""
        if self.tool not in (tools := build_tools(workspace)):
            raise InputError(f"There is no tool {self.tool!r}. {suggest(self.tool, tools)}")
        try:
            approval = tools[self.tool].plan(self.arguments)
        except ValidationError as error:
            raise InputError(f"arguments: {tools[self.tool].error_text(error)}") from None
        text = approval.text if approval else "It spends nothing, and needs no approval."
        return ToolOutput(text, {"simulator_to_approve": approval and approval.simulator})
