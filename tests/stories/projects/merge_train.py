"""A merge train from the first user to the last merge, driven by python-gitlab alone.

The story in merge_trains.rs starts the coordinator, the router and the runner, and runs this.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gitlab
from gitlab.const import AccessLevel
from gitlab.v4.objects import Project, ProjectMergeRequest, User

URL = os.environ["SERVER_URL"]
GATES = Path(os.environ["GATES"])
DEADLINE_SECONDS = 60


def until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)


def sign_up(root: gitlab.Gitlab, name: str) -> tuple[User, gitlab.Gitlab]:
    user = root.users.create({"username": name, "name": name, "email": f"{name}@example.com"})
    token = user.personal_access_tokens.create({"name": "story", "scopes": ["api"]})
    client = gitlab.Gitlab(URL, private_token=token.token, timeout=DEADLINE_SECONDS)
    client.auth()
    return user, client


def set_up(owner: gitlab.Gitlab, developer: User) -> Project:
    group = owner.groups.create({"name": "Team", "path": "team"})
    group.members.create({"user_id": developer.id, "access_level": AccessLevel.DEVELOPER})
    project = owner.projects.create({"name": "App", "namespace_id": group.id})
    project.merge_pipelines_enabled = True
    project.merge_trains_enabled = True
    project.save()
    project.variables.create({"key": "GATES", "value": str(GATES)})
    project.files.create(
        {
            "file_path": ".gitlab-ci.yml",
            "branch": "main",
            "content": os.environ["CONFIGURATION"],
            "commit_message": "Configure",
        }
    )
    project.protectedbranches.delete("main")
    project.protectedbranches.create(
        {
            "name": "main",
            "push_access_level": AccessLevel.NO_ACCESS,
            "merge_access_level": AccessLevel.DEVELOPER,
        }
    )
    return project


def propose(project: Project, name: str) -> ProjectMergeRequest:
    project.branches.create({"branch": name, "ref": "main"})
    action = {"action": "create", "file_path": name, "content": name}
    project.commits.create({"branch": name, "commit_message": name, "actions": [action]})
    return project.mergerequests.create(
        {"source_branch": name, "target_branch": "main", "title": name.upper()}
    )


def pipelines_on_train(project: Project) -> dict[str, dict[str, Any]]:
    # One car to a page, so that the client follows the server's links.
    cars = project.merge_trains.list(scope="active", sort="asc", per_page=1, get_all=True)
    return {car.merge_request["title"]: car.pipeline for car in cars}


def wait_for_test_of(cars: str) -> None:
    until(f"a job on {cars}", (GATES / f"testing {cars}").exists)


def finish(cars: str) -> None:
    (GATES / f"finish {cars}").touch()


def main() -> None:
    root = gitlab.Gitlab(URL, private_token=os.environ["ROOT_TOKEN"], timeout=DEADLINE_SECONDS)
    _, owner = sign_up(root, "owner")
    user, developer = sign_up(root, "developer")
    project = developer.projects.get(set_up(owner, user).path_with_namespace)

    requests = [propose(project, name) for name in ("m1", "m2", "m3", "m4")]
    for request in requests:
        request.merge(merge_when_pipeline_succeeds=True, should_remove_source_branch=True)
    for cars in ("m1", "m1 m2", "m1 m2 m3", "m1 m2 m3 m4"):
        wait_for_test_of(cars)
    first = pipelines_on_train(project)
    assert list(first) == ["M1", "M2", "M3", "M4"], first

    finish("m1 m2 m3")
    wait_for_test_of("m1 m2 m4")
    second = pipelines_on_train(project)
    assert list(second) == ["M1", "M2", "M4"], second
    assert [second[car]["id"] == first[car]["id"] for car in second] == [True, True, False]
    superseded = first["M4"]["id"]
    until("the cancellation", lambda: project.pipelines.get(superseded).status == "canceled")
    [failed] = project.pipelines.get(first["M3"]["id"]).jobs.list(get_all=True)
    assert failed.status == "failed", failed
    assert b"test ! -e m3" in project.jobs.get(failed.id).trace()

    for cars in ("m1", "m1 m2", "m1 m2 m4"):
        finish(cars)
    until("the last merge", lambda: project.mergerequests.get(requests[3].iid).state == "merged")

    merged = project.mergerequests.list(state="merged", sort="asc", get_all=True)
    assert [request.merge_commit_sha for request in merged] == [p["sha"] for p in second.values()]
    assert project.branches.get("main").commit["id"] == second["M4"]["sha"]
    assert [branch.name for branch in project.branches.list(get_all=True)] == ["m3", "main"]
    assert project.files.get("m4", ref="main").decode() == b"m4"
    assert "did not succeed" in project.mergerequests.get(requests[2].iid).merge_error
    assert len(project.merge_trains.list(scope="complete", get_all=True)) == len(merged)


if __name__ == "__main__":
    main()
