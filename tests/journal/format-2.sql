BEGIN TRANSACTION;
CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY);
INSERT INTO "alembic_version" VALUES('2');
CREATE TABLE arrivals (
	id TEXT NOT NULL, 
	at DATETIME NOT NULL, 
	source TEXT NOT NULL, 
	state TEXT NOT NULL, 
	fingerprint TEXT NOT NULL, 
	bulletin TEXT, 
	raw BLOB NOT NULL, 
	data JSON NOT NULL, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
CREATE TABLE bulletins (
	id TEXT NOT NULL, 
	serial BIGINT NOT NULL, 
	accepted_at DATETIME NOT NULL, 
	ts0 DATETIME NOT NULL, 
	raw BLOB NOT NULL, 
	title TEXT NOT NULL, 
	mode TEXT NOT NULL, 
	level TEXT, 
	phase TEXT, 
	number BIGINT, 
	issued_at DATETIME, 
	event TEXT, 
	heading TEXT, 
	gts_heading TEXT, 
	correction BOOLEAN NOT NULL, 
	corrects TEXT, 
	notice BOOLEAN NOT NULL, 
	relayed BOOLEAN NOT NULL, 
	series TEXT, 
	source TEXT NOT NULL, 
	actor TEXT NOT NULL, 
	node TEXT NOT NULL, 
	fingerprint TEXT NOT NULL, 
	"key" TEXT, 
	clock JSON NOT NULL, 
	warnings JSON NOT NULL, 
	attachments JSON NOT NULL, 
	event_id TEXT, 
	product TEXT, 
	retracts TEXT, 
	facts JSON, 
	additions JSON, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "bulletins" VALUES('20300310-143000-6f0937',1899383400000000,'2030-03-10 14:30:00.000000','2030-03-10 14:30:00.000000',X'5453554E414D49204D455353414745204E554D424552203030310A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432355A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D492041445649534F5259202E2E2E0A5448495320414C455254204150504C49455320544F204954414C590A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A475245454345202D20484152424F55522033362E30304E2032352E30304520313435305A203130204D41522057415443480A','TSUNAMI MESSAGE NUMBER 001','real','watch','initial',1,'2030-03-10 14:25:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101425','WEME40 XXXX 101425',0,NULL,0,0,NULL,'','','a6e751d3','3bbd30c8f16944eb5a80c2c644a9387a768f3e8a06ae2cf82a2486de107b2b47',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-6f0937','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|',NULL,'{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE"]], ["advisory", "in_effect", ["ITALY"]], ["information", "in_effect", ["NORWAY"]]], "points": [["GREECE", "HARBOUR", "2030-03-10T14:50:00+00:00", "watch", 36.0, 25.0]], "lists_all_places": false, "unsure": false}','{"label": "", "notes": [], "marked": false, "alerts": {"event": "e20300310-143000-6f0937", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143000-6f0937", "2030-03-10T14:30:00+00:00", "2030-03-10T14:50:00+00:00", null, null], ["GREECE", "HARBOUR", "watch", "in_effect", "20300310-143000-6f0937", "2030-03-10T14:30:00+00:00", "2030-03-10T14:50:00+00:00", 36.0, 25.0], ["ITALY", null, "advisory", "in_effect", "20300310-143000-6f0937", "2030-03-10T14:30:00+00:00", null, null, null], ["NORWAY", null, "information", "in_effect", "20300310-143000-6f0937", "2030-03-10T14:30:00+00:00", null, null, null]], "earlier": [], "corrects": null, "retracts": null}}',NULL);
INSERT INTO "bulletins" VALUES('20300310-143120-3b01d7',1899383480000000,'2030-03-10 14:31:20.000000','2030-03-10 14:31:20.000000',X'5453554E414D49204D455353414745204E554D424552203030320A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432365A203130204D415220323033300A0A2E2E2E20454E44204F46205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D492041445649534F5259202E2E2E0A5448495320414C455254204150504C49455320544F204954414C590A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 002','real','watch','ongoing',2,'2030-03-10 14:26:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101426','WEME40 XXXX 101426',0,NULL,0,0,NULL,'','','a6e751d3','549f6b80fff420e7279103d13e2dd62e624371983b6e832337c24e9513309e64',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-6f0937','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|',NULL,'{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "ended", ["GREECE"]], ["advisory", "in_effect", ["ITALY"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false}','{"label": "", "notes": [], "marked": false, "alerts": {"event": "e20300310-143000-6f0937", "level": "advisory", "status": "in_effect", "places": [["ITALY", null, "advisory", "in_effect", "20300310-143120-3b01d7", "2030-03-10T14:30:00+00:00", null, null, null], ["GREECE", null, "watch", "ended", "20300310-143120-3b01d7", "2030-03-10T14:31:20+00:00", "2030-03-10T14:50:00+00:00", null, null], ["GREECE", "HARBOUR", "watch", "ended", "20300310-143120-3b01d7", "2030-03-10T14:31:20+00:00", "2030-03-10T14:50:00+00:00", 36.0, 25.0], ["NORWAY", null, "information", "in_effect", "20300310-143120-3b01d7", "2030-03-10T14:30:00+00:00", null, null, null]], "earlier": [["20300310-143000-6f0937", "2030-03-10T14:30:00+00:00"]], "corrects": null, "retracts": null}}',NULL);
INSERT INTO "bulletins" VALUES('20300310-143125-8fad43',1899383485000000,'2030-03-10 14:31:25.000000','2030-03-10 14:31:25.000000',X'5453554E414D49204D455353414745204E554D424552203030330A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432375A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D492041445649534F5259202E2E2E0A5448495320414C455254204150504C49455320544F204954414C590A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 003','real','watch','initial',3,'2030-03-10 14:27:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101427','WEME40 XXXX 101427',0,NULL,0,0,NULL,'','duty','a6e751d3','e08a97cbe74048bf8a920f240fc4e4b7629559ed72ee356884dc0d60dcb5429b',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-6f0937','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|','20300310-143120-3b01d7','{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE"]], ["advisory", "in_effect", ["ITALY"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false}','{"label": "RETRACTION", "notes": ["This message withdraws message 2 of 14:26 UTC, 10 Mar 2030."], "marked": false, "alerts": {"event": "e20300310-143000-6f0937", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143125-8fad43", "2030-03-10T14:30:00+00:00", "2030-03-10T14:50:00+00:00", null, null], ["GREECE", "HARBOUR", "watch", "in_effect", "20300310-143125-8fad43", "2030-03-10T14:30:00+00:00", "2030-03-10T14:50:00+00:00", 36.0, 25.0], ["ITALY", null, "advisory", "in_effect", "20300310-143125-8fad43", "2030-03-10T14:30:00+00:00", null, null, null], ["NORWAY", null, "information", "in_effect", "20300310-143125-8fad43", "2030-03-10T14:30:00+00:00", null, null, null]], "earlier": [["20300310-143000-6f0937", "2030-03-10T14:30:00+00:00"], ["20300310-143120-3b01d7", "2030-03-10T14:31:20+00:00"]], "corrects": null, "retracts": "20300310-143120-3b01d7"}}',NULL);
CREATE TABLE deliveries (
	id TEXT NOT NULL, 
	bulletin TEXT NOT NULL, 
	position INTEGER NOT NULL, 
	channel TEXT NOT NULL, 
	address TEXT NOT NULL, 
	due DATETIME NOT NULL, 
	expires DATETIME NOT NULL, 
	country TEXT NOT NULL, 
	institution TEXT NOT NULL, 
	level TEXT, 
	arrival DATETIME, 
	place INTEGER NOT NULL, 
	round INTEGER NOT NULL, 
	station_id TEXT NOT NULL, 
	sendable BOOLEAN NOT NULL, 
	state TEXT NOT NULL, 
	tries INTEGER NOT NULL, 
	stopping BOOLEAN NOT NULL, 
	possible_duplicate BOOLEAN NOT NULL, 
	detail TEXT NOT NULL, 
	ts1 DATETIME, 
	ts2 DATETIME, 
	attempts JSON NOT NULL, 
	version INTEGER NOT NULL, 
	recipient TEXT, 
	status TEXT, 
	carried BOOLEAN, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "deliveries" VALUES('20300310-143000-6f0937.1','20300310-143000-6f0937',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:30:00.100000',NULL,'[{"id": "20300310-143000-6f0937.1.0-a6e751d3ba020b", "route": "gateway", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:30:00+00:00", "ended": "2030-03-10T14:30:00.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-6f0937.2','20300310-143000-6f0937',2,'fax','+12025550111','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',1,1,'',1,'delivered',1,0,0,'','2030-03-10 14:30:40.000000',NULL,'[{"id": "20300310-143000-6f0937.2.0-a6e751d3ba020b", "route": "line 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:30:00+00:00", "ended": "2030-03-10T14:30:40+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-6f0937.3','20300310-143000-6f0937',3,'fax','+12025550112','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Italy','NWC','advisory',NULL,2,1,'',1,'delivered',1,0,0,'','2030-03-10 14:31:20.000000',NULL,'[{"id": "20300310-143000-6f0937.3.0-a6e751d3ba020b", "route": "line 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:30:40+00:00", "ended": "2030-03-10T14:31:20+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Italy','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-6f0937.4','20300310-143000-6f0937',4,'email','duty@agency.example','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:30:00.120000',NULL,'[{"id": "20300310-143000-6f0937.4.0-a6e751d3ba020b", "route": "smtp 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:30:00.020000+00:00", "ended": "2030-03-10T14:30:00.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143120-3b01d7.1','20300310-143120-3b01d7',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:31:20.000000','2030-03-10 15:31:20.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:31:20.100000',NULL,'[{"id": "20300310-143120-3b01d7.1.0-a6e751d3ba020b", "route": "gateway", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:31:20+00:00", "ended": "2030-03-10T14:31:20.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143120-3b01d7.2','20300310-143120-3b01d7',2,'fax','+12025550112','2030-03-10 14:31:20.000000','2030-03-10 15:31:20.000000','Italy','NWC','advisory',NULL,2,1,'',1,'delivered',1,1,0,'','2030-03-10 14:32:00.000000',NULL,'[{"id": "20300310-143120-3b01d7.2.0-a6e751d3ba020b", "route": "line 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:31:20+00:00", "ended": "2030-03-10T14:32:00+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',3,'Italy','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143120-3b01d7.3','20300310-143120-3b01d7',3,'fax','+12025550111','2030-03-10 14:31:20.000000','2030-03-10 15:31:20.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',1,1,'',1,'cancelled',0,0,0,'withdrawn by 20300310-143125-8fad43',NULL,NULL,'[]',1,'Greece','ended',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143120-3b01d7.4','20300310-143120-3b01d7',4,'email','duty@agency.example','2030-03-10 14:31:20.000000','2030-03-10 15:31:20.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:31:20.120000',NULL,'[{"id": "20300310-143120-3b01d7.4.0-a6e751d3ba020b", "route": "smtp 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:31:20.020000+00:00", "ended": "2030-03-10T14:31:20.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','ended',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143125-8fad43.1','20300310-143125-8fad43',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:31:25.000000','2030-03-10 15:31:25.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:31:25.100000',NULL,'[{"id": "20300310-143125-8fad43.1.0-a6e751d3ba020b", "route": "gateway", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:31:25+00:00", "ended": "2030-03-10T14:31:25.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143125-8fad43.2','20300310-143125-8fad43',2,'fax','+12025550111','2030-03-10 14:31:25.000000','2030-03-10 15:31:25.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',1,1,'',1,'delivered',1,0,0,'','2030-03-10 14:32:40.000000',NULL,'[{"id": "20300310-143125-8fad43.2.0-a6e751d3ba020b", "route": "line 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:32:00+00:00", "ended": "2030-03-10T14:32:40+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143125-8fad43.3','20300310-143125-8fad43',3,'fax','+12025550112','2030-03-10 14:31:25.000000','2030-03-10 15:31:25.000000','Italy','NWC','advisory',NULL,2,1,'',1,'delivered',1,0,0,'','2030-03-10 14:33:20.000000',NULL,'[{"id": "20300310-143125-8fad43.3.0-a6e751d3ba020b", "route": "line 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:32:40+00:00", "ended": "2030-03-10T14:33:20+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Italy','in_effect',0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143125-8fad43.4','20300310-143125-8fad43',4,'email','duty@agency.example','2030-03-10 14:31:25.000000','2030-03-10 15:31:25.000000','Greece','NWC','watch','2030-03-10 14:50:00.000000',0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:31:25.120000',NULL,'[{"id": "20300310-143125-8fad43.4.0-a6e751d3ba020b", "route": "smtp 1", "host": "test", "run": "a6e751d3ba020b", "started": "2030-03-10T14:31:25.020000+00:00", "ended": "2030-03-10T14:31:25.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,NULL);
CREATE TABLE events (
	id TEXT NOT NULL, 
	at DATETIME NOT NULL, 
	kind TEXT NOT NULL, 
	actor TEXT NOT NULL, 
	bulletin TEXT, 
	delivery TEXT, 
	data JSON NOT NULL, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "events" VALUES('2509d25693d5e82222cecdfd','2026-12-22 11:53:55.488236','cancel','duty','20300310-143120-3b01d7',NULL,'{"deliveries": 1, "detail": "withdrawn by 20300310-143125-8fad43"}',NULL);
INSERT INTO "events" VALUES('862f76b0c124c9e4ac4241d1','2026-12-22 11:53:55.488432','retract','duty','20300310-143120-3b01d7',NULL,'{"by": "20300310-143125-8fad43"}',NULL);
CREATE TABLE hosts (
	id TEXT NOT NULL, 
	name TEXT NOT NULL, 
	run TEXT NOT NULL, 
	seen DATETIME NOT NULL, 
	about JSON NOT NULL, 
	PRIMARY KEY (id)
);
CREATE TABLE marks (
	id TEXT NOT NULL, 
	value JSON NOT NULL, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "marks" VALUES('counter:gateway',0,NULL);
CREATE TABLE own (
	id TEXT NOT NULL, 
	value JSON NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "own" VALUES('node','"1407efad5c74"');
INSERT INTO "own" VALUES('routes','[{"channel": "gts", "name": "gateway", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.357Z", "slots": 1, "busy": 0}, {"channel": "fax", "name": "line 1", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.357Z", "slots": 1, "busy": 0}, {"channel": "email", "name": "smtp 1", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.358Z", "slots": 4, "busy": 0}, {"channel": "email", "name": "smtp 2", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.358Z", "slots": 4, "busy": 0}, {"channel": "sms", "name": "sms", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.358Z", "slots": 4, "busy": 0}, {"channel": "pager", "name": "pager", "up": true, "detail": "ready", "since": "2026-12-22T11:53:55.316Z", "probed": "2026-12-22T11:53:55.358Z", "slots": 1, "busy": 0}]');
CREATE INDEX ix_bulletins_fingerprint ON bulletins (fingerprint);
CREATE INDEX ix_bulletins_event_id ON bulletins (event_id);
CREATE INDEX ix_bulletins_revision ON bulletins (revision);
CREATE INDEX ix_bulletins_retracts ON bulletins (retracts);
CREATE INDEX ix_bulletins_serial ON bulletins (serial);
CREATE INDEX ix_bulletins_series ON bulletins (series);
CREATE INDEX ix_bulletins_event ON bulletins (event);
CREATE INDEX ix_bulletins_key ON bulletins ("key");
CREATE INDEX ix_bulletins_accepted_at ON bulletins (accepted_at);
CREATE INDEX ix_bulletins_gts_heading ON bulletins (gts_heading);
CREATE INDEX ix_deliveries_open ON deliveries (bulletin) WHERE state IN ('queued', 'sending');
CREATE INDEX ix_deliveries_bulletin ON deliveries (bulletin);
CREATE INDEX ix_deliveries_revision ON deliveries (revision);
CREATE INDEX ix_events_bulletin ON events (bulletin);
CREATE INDEX ix_events_revision ON events (revision);
CREATE INDEX ix_events_at ON events (at);
CREATE INDEX ix_events_kind ON events (kind);
CREATE INDEX ix_arrivals_fingerprint ON arrivals (fingerprint);
CREATE INDEX ix_arrivals_at ON arrivals (at);
CREATE INDEX ix_arrivals_bulletin ON arrivals (bulletin);
CREATE INDEX ix_arrivals_state ON arrivals (state);
CREATE INDEX ix_arrivals_revision ON arrivals (revision);
CREATE INDEX ix_marks_revision ON marks (revision);
COMMIT;
