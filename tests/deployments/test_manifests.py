import re
import subprocess
import tomllib

import pytest
import yaml

from tests.deployments.compose import DEPLOYMENTS, load_compose
from tests.helpers import background, program, wait_for

SECRETS = {name: f"<{name}>" for name in ("POSTGRES_PASSWORD", "IBPA_TOKEN", "IBPA_SECRET")}
SERVICES = load_compose(SECRETS)["services"]
MANIFESTS = sorted((DEPLOYMENTS / "kubernetes").glob("*.yaml"))
OBJECTS = [item for path in MANIFESTS for item in yaml.safe_load_all(path.read_text())]
KUSTOMIZATION = yaml.safe_load((DEPLOYMENTS / "kustomization.yaml").read_text())


def named(kind):
    return {item["metadata"]["name"]: item["spec"] for item in OBJECTS if item["kind"] == kind}


@pytest.mark.parametrize(
    ("checker", "files", "field"),
    [
        ("check-jsonschema --builtin-schema vendor.compose-spec", "compose.yaml", "healthcheck"),
        ("kubernetes-validate --strict", "kubernetes/*.yaml", "startupProbe"),
    ],
)
def test_files_pass_schemas_that_catch_a_typo(checker, files, field, tmp_path):
    name, *options = checker.split()
    paths = sorted(DEPLOYMENTS.glob(files))
    checked = subprocess.run([program(name), *options, *paths], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
    broken = tmp_path / "broken.yaml"
    broken.write_text(paths[0].read_text().replace(field, f"{field}s"))
    assert subprocess.run([program(name), *options, broken], capture_output=True).returncode


@pytest.mark.parametrize("secret", SECRETS)
def test_no_secret_has_a_default(secret):
    with pytest.raises(KeyError, match=secret):
        load_compose(SECRETS | {secret: ""})


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert sorted(ports) == [f"127.0.0.1:{port}:{port}" for port in (3000, 5000, 8000)]
    assert not any("type" in service for service in named("Service").values())


@pytest.mark.parametrize("name", SERVICES)
def test_kubernetes_runs_what_compose_runs(name):
    service, pod = SERVICES[name], named("Deployment")[name]["template"]["spec"]
    container = pod["containers"][0]
    assert container["image"] == service["image"]
    assert (container.get("command") or container["args"]) == service["command"]
    environment = {
        entry["name"]: entry["value"]
        if "value" in entry
        else SECRETS[entry["valueFrom"]["secretKeyRef"]["key"]]
        for entry in container.get("env", ())
    }
    assert environment == service.get("environment", {})
    mounts = {mount["mountPath"]: mount["name"] for mount in container.get("volumeMounts", ())}
    assert {volume.split(":")[1] for volume in service.get("volumes", ())} <= set(mounts)
    mounted = {m["name"] for each in pod["containers"] for m in each.get("volumeMounts", ())}
    assert mounted == {volume["name"] for volume in pod.get("volumes", ())}
    probe, check = container["startupProbe"], service["healthcheck"]["test"]
    if "exec" in probe:
        assert probe["exec"]["command"] == check[1:]
    else:
        assert check[-1] == "http://127.0.0.1:{port}{path}".format(**probe["httpGet"])
    assert pod["securityContext"]["runAsNonRoot"]


def test_every_reference_in_the_manifests_resolves():
    assert sorted(DEPLOYMENTS / path for path in KUSTOMIZATION["resources"]) == MANIFESTS
    text = "".join(path.read_text() for path in [*MANIFESTS, DEPLOYMENTS / "workspace.yaml"])
    assert set(re.findall(r"claimName: (\S+)", text)) == set(named("PersistentVolumeClaim"))
    generated = {item["name"]: item["files"] for item in KUSTOMIZATION["configMapGenerator"]}
    assert set(re.findall(r"configMap: \{ name: (\S+)", text)) == set(generated)
    assert all((DEPLOYMENTS / file).exists() for files in generated.values() for file in files)
    listening = {(name, str(spec["ports"][0]["port"])) for name, spec in named("Service").items()}
    called = re.findall(r"[/@]([a-z-]+):(\d{4})", text) + re.findall(
        r"host: (\w+)\s+port: (\d+)", text
    )
    assert len(set(called)) == 4 and set(called) <= listening


def test_the_image_is_this_release_and_drops_root():
    project = tomllib.loads((DEPLOYMENTS.parent / "pyproject.toml").read_text())["project"]
    assert SERVICES["pipeline"]["image"] == f"ibpa:{project['version']}"
    assert KUSTOMIZATION["images"][0]["newTag"] != project["version"]
    assert load_compose(SECRETS | {"IBPA_TAG": "abc"})["services"]["auction"]["image"] == "ibpa:abc"
    assert re.findall(r"^USER (.*)", (DEPLOYMENTS / "Dockerfile").read_text(), re.M) == [
        "10001:10001"
    ]
    allowed = re.findall(r"^!(.*)", (DEPLOYMENTS / "Dockerfile.dockerignore").read_text(), re.M)
    assert allowed and all((DEPLOYMENTS.parent / path).exists() for path in allowed)


def test_the_warehouse_is_on_no_shared_volume_and_plans_still_reach_the_servers(tmp_path):
    assert named("PersistentVolumeClaim")["home"]["accessModes"] == ["ReadWriteOnce"]
    pods = {name: spec["template"]["spec"] for name, spec in named("Deployment").items()}
    assert [name for name, pod in pods.items() if "'claimName': 'home'" in str(pod)] == ["pipeline"]
    *shell, script = pods["pipeline"]["containers"][1]["command"]
    for folder in ("home", "plan"):
        (tmp_path / folder).mkdir()
    source, served = tmp_path / "home" / "plan.ibpa", tmp_path / "plan" / "plan.ibpa"
    with background(
        *shell, script.replace("/data", ".").replace("sleep 1", "sleep .1"), cwd=tmp_path
    ):
        for text in ("first", "second"):
            source.write_text(text)
            wait_for(lambda: served.exists() and served.read_text() == source.read_text(), text, 20)
