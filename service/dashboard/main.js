// The address's fragment is the id of the job on show, so a job can be bookmarked and Back works.
import { startComposer } from "./compose.js";
import { toast } from "./dom.js";
import { showJob } from "./job.js";
import { refreshList, showList } from "./list.js";

function route() {
  showJob(/^#([\w-]+)$/.exec(location.hash)?.[1]);
  showList();
}

addEventListener("hashchange", route);
route();
refreshList();
startComposer((job) => {
  location.hash = job.id;
  refreshList();
}).catch((error) => toast(error.message));
