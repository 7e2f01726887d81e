"""Every study tool, by name."""

from simwright.graphs.toolbox import comparing, drafting, explaining, listing, running, skeletons
from simwright.graphs.toolbox.tool import Action, StudyTool
from simwright.graphs.toolbox.workspace import Workspace

ACTIONS: tuple[type[Action], ...] = (
    listing.ListProblems,
    listing.ListWorlds,
    listing.ListMethods,
    drafting.OpenStudy,
    drafting.DraftStudy,
    drafting.AmendStudy,
    listing.ReadTable,
    skeletons.DiscoverSkeleton,
    skeletons.EditSkeleton,
    skeletons.RehearseSchedule,
    running.StartRun,
    running.ExtendRun,
    running.PauseRun,
    running.ResumeRun,
    running.RunStatus,
    comparing.EvaluateDesign,
    comparing.CompareDesigns,
    explaining.ExplainResult,
    explaining.WriteReport,
)


def tools_of(workspace: Workspace) -> dict[str, StudyTool]:
    """The tools, at work in the workspace."""
    tools = (StudyTool(workspace, action) for action in ACTIONS)
    return {tool.name: tool for tool in tools}
