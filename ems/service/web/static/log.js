// Past alarms and commands, newest first.
function pager(key, page) {
  const button = (text, before) => h("button", { "data-choose": JSON.stringify({ [key]: before }) }, text);
  return key && (choices[key] || page.older) && h("div.tools", choices[key] && button("Newest", null), page.older && button("Older", page.older));
}

function alarmLogCard(page, pagerKey) {
  const ending = (alarm) => (alarm.active ? h("span.bad", "still active") : alarm.cleared ? `cleared after ${duration(seconds(alarm.cleared) - seconds(alarm.raised))}` : "ended by a restart");
  return card("alarm-log",
    head("Past alarms", page?.alarms?.length === 0 && "There has been none."),
    page?.alarms?.map((alarm) => h("div.row", h("div", h("p", alarm.message), h("p.quiet", `${when(alarm.raised)} · `, ending(alarm))))) ?? waitingFor(page),
    page?.alarms && pager(pagerKey, page));
}

function commandLogCard(page, pagerKey) {
  return card("command-log",
    head("Commands", page?.commands?.length === 0 && "There has been none."),
    page?.commands?.map((command) => h("div.row", h("div",
      h("p", command.text), h("p.quiet", present([when(command.time), command.user, command.origin]).join(" · "))))) ?? waitingFor(page),
    page?.commands && pager(pagerKey, page));
}

function logView() {
  const page = (kind, before) => fetched(before ? `${kind}?before=${before}` : kind);
  return [alarmLogCard(page("alarms", choices.alarmsBefore), "alarmsBefore"), commandLogCard(page("commands", choices.commandsBefore), "commandsBefore")];
}
