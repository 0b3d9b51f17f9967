// The job on show: following it, and what can be done to it.
import { asCurl, downloadCsv, post, tablePath } from "./api.js";
import { editCopy } from "./compose.js";
import { hideConvergence, showConvergence } from "./convergence.js";
import { $, action, collapseRows, copy } from "./dom.js";
import { closeExtension, toggleExtension } from "./extension.js";
import { jobTitle } from "./format.js";
import { noteChange } from "./list.js";
import { pretty } from "./outline.js";
import { deleteShown, showGone, showPane } from "./panes.js";
import { showReport } from "./report.js";
import { hideTables, showTables } from "./tables.js";
import { JobWatch } from "./watch.js";

let watch = null;
let frame;

/** Follows the job with this id, or none. Its buttons appear with it, and so never act on a job that is unseen. */
export function showJob(id) {
  watch?.close();
  cancelAnimationFrame(frame);
  closeExtension();
  hideConvergence();
  hideTables();
  document.querySelectorAll("#job .rows").forEach(collapseRows);
  watch = id ? new JobWatch(id, schedule, gone) : null;
}

function gone(error) {
  showJob(null);
  showGone(error);
}

function schedule() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(render);
}

function render() {
  const { job, ended } = watch;
  $("#cancel").hidden = ended;
  $("#extend").hidden = !["succeeded", "cancelled"].includes(job.status);
  showReport(job, ended);
  showPane("job", jobTitle(job));
  showConvergence(watch);
  showTables(job);
  noteChange(job);
}

action($("#extend"), () => toggleExtension(watch));
action($("#cancel"), async () => {
  await post(`${watch.path}/cancel?spec=false`);
  $("#job-title").focus();
});
action($("#edit"), () => editCopy(watch.job.spec));
action($("#copy-job"), () => copy(asCurl("v1/jobs", pretty(watch.job.spec))));
action($("#delete"), () => deleteShown(watch, `the job “${jobTitle(watch.job)}” (${watch.id})`));
for (const button of document.querySelectorAll("[data-csv]")) {
  const name = button.dataset.csv;
  action(button, () => downloadCsv(tablePath(watch.id, name), `${watch.id}-${name}`));
}
