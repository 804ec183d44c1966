"""As much of a wandb server as a run needs, on loopback."""

import base64
import gzip
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PROJECT = {"id": "p", "name": "convexsnn", "entity": {"id": "e", "name": "team"}}


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}"
        self.keys, self.history, self.exit_codes = set(), {}, []
        self.pause = 0  # seconds that it takes to create a run
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, request, client_address):
        pass  # a client that has given up

    def bucket(self, run):
        rows = self.history[run]
        return {
            "id": run,
            "name": run,
            "displayName": run,
            "project": PROJECT,
            "config": "{}",
            "summaryMetrics": "{}",
            "historyLineCount": len(rows),
            "eventsLineCount": 0,
            "logLineCount": 0,
            "historyTail": json.dumps([json.dumps(row) for row in rows[-1:]]),
            "eventsTail": "[]",
            "wandbConfig": '{"t": 1}',
        }

    def answer(self, query, variables):
        run = variables.get("name")
        if "upsertBucket" in query:
            time.sleep(self.pause)
            run = run or variables["id"]
            self.history.setdefault(run, [])
            return {"upsertBucket": {"bucket": self.bucket(run), "inserted": True}}
        if "RunResumeStatus" in query:
            return {"model": {**PROJECT, "bucket": self.bucket(run) if run in self.history else None}}
        if "createArtifact(" in query:  # as if it had the same one already
            sequence = {"latestArtifact": None}
            return {"createArtifact": {"artifact": {"id": "a", "state": "COMMITTED", "artifactSequence": sequence}}}
        if "createRunFiles" in query:
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in variables["files"]]
            return {"createRunFiles": {"runID": variables["run"], "uploadHeaders": [], "files": files}}
        viewer = {"id": "u", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}
        return {"viewer": viewer, "project": None, "serverInfo": {"features": []}}

    def stream(self, run, content):
        self.history[run] += map(json.loads, content.get("files", {}).get("wandb-history.jsonl", {}).get("content", []))
        if content.get("complete"):
            self.exit_codes.append(content["exitcode"])
        return {}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        content = json.loads(gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body)
        self.server.keys.add(base64.b64decode(self.headers.get("Authorization", " ").split(" ")[1]).decode())
        if self.path.endswith("/file_stream"):
            reply = self.server.stream(self.path.split("/")[-2], content)
        else:
            reply = {"data": self.server.answer(content["query"], content.get("variables") or {})}
        self.send(reply)

    def do_PUT(self):
        self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.send({})

    def send(self, reply):
        text = json.dumps(reply).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_):
        pass
