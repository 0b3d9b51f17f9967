// The address's fragment names the job or sweep on show, so that it can be bookmarked and Back works.
import { startComposer } from "./compose.js";
import { toast } from "./dom.js";
import { showJob } from "./job.js";
import { refreshList, showList } from "./list.js";
import { showPane } from "./panes.js";
import { showSweep } from "./sweep.js";

function route() {
  const [, isSweep, id] = /^#(sweep\/)?([\w-]+)$/.exec(location.hash) ?? [];
  // What was on show goes at once, so that it is never taken for what the address names.
  if (id) showPane("absent", "Loading…");
  else showPane("welcome");
  showJob(isSweep ? null : id);
  showSweep(isSweep ? id : null);
  showList();
}

addEventListener("hashchange", route);
route();
refreshList();
startComposer((fragment) => {
  location.hash = fragment;
  refreshList();
}).catch((error) => toast(error.message));
