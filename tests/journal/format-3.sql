BEGIN TRANSACTION;
CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY);
INSERT INTO "alembic_version" VALUES('3');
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
	resends TEXT, 
	digest TEXT, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "bulletins" VALUES('20300310-143000-ba53d2',1899383400000000,'2030-03-10 14:30:00.000000','2030-03-10 14:30:00.000000',X'5453554E414D49204D455353414745204E554D424552203030310A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432355A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 001','real','watch','initial',1,'2030-03-10 14:25:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101425','WEME40 XXXX 101425',0,NULL,0,0,NULL,'','duty','7dfcbff3','f49cb96b5c23f249bdff37737989e99ba6a0641ed17b2babb2a682a2d2c97bd1',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-ba53d2','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|',NULL,'{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false, "lacks_points": false, "doubt": ""}','{"label": "", "notes": [], "marked": false, "alerts": {"event": "e20300310-143000-ba53d2", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00", null, null, null, false], ["NORWAY", null, "information", "in_effect", "20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00", null, null, null, false]], "earlier": [], "corrects": null, "retracts": null, "standing": [], "may_stand": [], "assumed": [], "basis": "stated", "unclear": false, "reading": ""}}',NULL,'fd3ce3704e1bd403aafdbbc266d6788e',NULL);
INSERT INTO "bulletins" VALUES('20300310-143120-08f45c',1899383480000000,'2030-03-10 14:31:20.000000','2030-03-10 14:31:20.000000',X'5453554E414D49204D455353414745204E554D424552203030310A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432355A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 001','real','watch','initial',1,'2030-03-10 14:25:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101425',NULL,0,NULL,0,0,NULL,'','duty','7dfcbff3','731c0cf0c9f835570394506065e39dafa2cd39a4cb93680f1b687657ca8ad223',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-ba53d2','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|',NULL,'{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false, "lacks_points": false, "doubt": ""}','{"label": "", "notes": [], "marked": false, "resent_serial": 1899383400000000, "alerts": {"event": "e20300310-143000-ba53d2", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00", null, null, null, false], ["NORWAY", null, "information", "in_effect", "20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00", null, null, null, false]], "earlier": [["20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00"]], "corrects": null, "retracts": null, "standing": [], "may_stand": [], "assumed": [], "basis": "stated", "unclear": false, "reading": ""}}','20300310-143000-ba53d2','fd3ce3704e1bd403aafdbbc266d6788e',NULL);
INSERT INTO "bulletins" VALUES('20300310-143200-272b43',1899383520000000,'2030-03-10 14:32:00.000000','2030-03-10 14:32:00.000000',X'5453554E414D49204D455353414745204E554D424552203030320A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432365A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F20475245454345202E2E2E204954414C590A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 002','real','watch','initial',2,'2030-03-10 14:26:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101426','WEME40 XXXX 101426',0,NULL,0,0,NULL,'','duty','7dfcbff3','af2880caf19c3e0524886a6d4f37d7f93a00a1f09e72c6b7ff66538f1866771d',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-ba53d2','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|',NULL,'{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE", "ITALY"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false, "lacks_points": false, "doubt": ""}','{"label": "", "notes": [], "marked": false, "alerts": {"event": "e20300310-143000-ba53d2", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143200-272b43", "2030-03-10T14:30:00+00:00", null, null, null, false], ["ITALY", null, "watch", "in_effect", "20300310-143200-272b43", "2030-03-10T14:32:00+00:00", null, null, null, false], ["NORWAY", null, "information", "in_effect", "20300310-143200-272b43", "2030-03-10T14:30:00+00:00", null, null, null, false]], "earlier": [["20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00"], ["20300310-143120-08f45c", "2030-03-10T14:31:20+00:00"]], "corrects": null, "retracts": null, "standing": [], "may_stand": [], "assumed": [], "basis": "stated", "unclear": false, "reading": ""}}',NULL,'12dea318ca928056a33f80d90fd426a9',NULL);
INSERT INTO "bulletins" VALUES('20300310-143205-12f283',1899383525000000,'2030-03-10 14:32:05.000000','2030-03-10 14:32:05.000000',X'5453554E414D49204D455353414745204E554D424552203030330A4E45414D204558414D504C45205453554E414D4920534552564943452050524F56494445520A49535355454420415420313432375A203130204D415220323033300A0A2E2E2E205453554E414D49205741544348202E2E2E0A5448495320414C455254204150504C49455320544F204752454543450A0A2E2E2E205453554E414D4920494E464F524D4154494F4E202E2E2E0A5448495320414C455254204150504C49455320544F204E4F525741590A0A4F524947494E2054494D45202D20313432305A203130204D415220323033300A4D41474E4954554445202D20372E310A0A4C4F434154494F4E2C20464F52454341535420504F494E5420434F4F5244494E415445532C204152524956414C2054494D452C20414C455254204C4556454C0A','TSUNAMI MESSAGE NUMBER 003','real','watch','initial',3,'2030-03-10 14:27:00.000000','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|2030-03-10T14:20Z|real','WEME40 XXXX 101427','WEME40 XXXX 101427',0,NULL,0,0,NULL,'','duty','7dfcbff3','07e32a2335c032145decf26a42a500d4e1b865c8d3e4e91dac2a82cb181cfead',NULL,'{"synchronised": false, "max_error_s": null}','[]','[]','e20300310-143000-ba53d2','NEAM EXAMPLE TSUNAMI SERVICE PROVIDER|','20300310-143200-272b43','{"provider": "NEAM EXAMPLE TSUNAMI SERVICE PROVIDER", "event_ids": [], "earthquake": {"origin_time": "2030-03-10T14:20:00+00:00", "latitude": null, "longitude": null, "depth_km": null, "magnitude": 7.1, "location": null, "magnitude_type": null}, "statements": [["watch", "in_effect", ["GREECE"]], ["information", "in_effect", ["NORWAY"]]], "points": [], "lists_all_places": false, "unsure": false, "lacks_points": false, "doubt": ""}','{"label": "RETRACTION", "notes": ["This message withdraws message 2 of 14:26 UTC, 10 Mar 2030."], "marked": false, "alerts": {"event": "e20300310-143000-ba53d2", "level": "watch", "status": "in_effect", "places": [["GREECE", null, "watch", "in_effect", "20300310-143205-12f283", "2030-03-10T14:30:00+00:00", null, null, null, false], ["NORWAY", null, "information", "in_effect", "20300310-143205-12f283", "2030-03-10T14:30:00+00:00", null, null, null, false]], "earlier": [["20300310-143000-ba53d2", "2030-03-10T14:30:00+00:00"], ["20300310-143120-08f45c", "2030-03-10T14:31:20+00:00"], ["20300310-143200-272b43", "2030-03-10T14:32:00+00:00"]], "corrects": null, "retracts": "20300310-143200-272b43", "standing": [], "may_stand": [], "assumed": [], "basis": "stated", "unclear": false, "reading": ""}}',NULL,'89a425c6265e3a879dd6187ad10b558a',NULL);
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
	acks JSON, 
	shared JSON, 
	assumed BOOLEAN, 
	other_series BOOLEAN, 
	revision BIGINT, 
	PRIMARY KEY (id)
);
INSERT INTO "deliveries" VALUES('20300310-143000-ba53d2.1','20300310-143000-ba53d2',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:30:00.100000',NULL,'[{"id": "20300310-143000-ba53d2.1.0-7dfcbff3e7c00a", "route": "gateway", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:30:00+00:00", "ended": "2030-03-10T14:30:00.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-ba53d2.2','20300310-143000-ba53d2',2,'fax','+12025550111','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Greece','NWC','watch',NULL,1,1,'',1,'delivered',1,0,0,'','2030-03-10 14:30:40.000000','2030-03-10 14:32:00.000000','[{"id": "20300310-143000-ba53d2.2.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:30:00+00:00", "ended": "2030-03-10T14:30:40+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',3,'Greece','in_effect',0,'[{"id": "4cc53eff6c27", "at": "2030-03-10T14:32:00+00:00", "by": "duty", "how": "operator", "note": "by telephone", "recipient": "", "scope": "institution", "undone": false}]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-ba53d2.3','20300310-143000-ba53d2',3,'fax','+12025550112','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Italy','NWC',NULL,NULL,2,1,'',1,'delivered',1,0,0,'','2030-03-10 14:31:20.000000',NULL,'[{"id": "20300310-143000-ba53d2.3.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:30:40+00:00", "ended": "2030-03-10T14:31:20+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',4,'Italy',NULL,0,'[{"id": "617455de72e5", "at": "2030-03-10T14:32:00+00:00", "by": "duty", "how": "operator", "note": "by telephone", "recipient": "", "scope": "institution", "undone": true}]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143000-ba53d2.4','20300310-143000-ba53d2',4,'email','duty@agency.example','2030-03-10 14:30:00.000000','2030-03-10 15:30:00.000000','Greece','NWC','watch',NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:30:00.120000','2030-03-10 14:32:00.000000','[{"id": "20300310-143000-ba53d2.4.0-7dfcbff3e7c00a", "route": "smtp 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:30:00.020000+00:00", "ended": "2030-03-10T14:30:00.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',5,'Greece','in_effect',0,'[{"id": "4cc53eff6c27", "at": "2030-03-10T14:32:00+00:00", "by": "duty", "how": "operator", "note": "by telephone", "recipient": "Greece", "scope": "institution", "undone": false}, {"id": "617455de72e5", "at": "2030-03-10T14:32:00+00:00", "by": "duty", "how": "operator", "note": "by telephone", "recipient": "Italy", "scope": "institution", "undone": true}]','[{"recipient": "Italy", "country": "Italy", "institution": "NWC", "level": null, "status": null, "arrival": null, "carried": false, "assumed": false}]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143120-08f45c.1','20300310-143120-08f45c',1,'fax','+12025550112','2030-03-10 14:31:20.000000','2030-03-10 15:31:20.000000','Italy','NWC',NULL,NULL,1,1,'',1,'delivered',1,0,0,'','2030-03-10 14:32:00.000000',NULL,'[{"id": "20300310-143120-08f45c.1.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:31:20+00:00", "ended": "2030-03-10T14:32:00+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',4,'Italy',NULL,0,'[{"id": "617455de72e5", "at": "2030-03-10T14:32:00+00:00", "by": "duty", "how": "operator", "note": "by telephone", "recipient": "", "scope": "institution", "undone": true}]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143200-272b43.1','20300310-143200-272b43',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:32:00.000000','2030-03-10 15:32:00.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:32:00.100000',NULL,'[{"id": "20300310-143200-272b43.1.0-7dfcbff3e7c00a", "route": "gateway", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:00+00:00", "ended": "2030-03-10T14:32:00.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143200-272b43.2','20300310-143200-272b43',2,'fax','+12025550111','2030-03-10 14:32:00.000000','2030-03-10 15:32:00.000000','Greece','NWC','watch',NULL,1,1,'',1,'cancelled',0,0,0,'withdrawn by 20300310-143205-12f283',NULL,NULL,'[]',1,'Greece','in_effect',0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143200-272b43.3','20300310-143200-272b43',3,'fax','+12025550112','2030-03-10 14:32:00.000000','2030-03-10 15:32:00.000000','Italy','NWC','watch',NULL,2,1,'',1,'delivered',1,1,0,'','2030-03-10 14:32:40.000000',NULL,'[{"id": "20300310-143200-272b43.3.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:00+00:00", "ended": "2030-03-10T14:32:40+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',3,'Italy','in_effect',0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143200-272b43.4','20300310-143200-272b43',4,'email','duty@agency.example','2030-03-10 14:32:00.000000','2030-03-10 15:32:00.000000','Greece','NWC','watch',NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:32:00.120000',NULL,'[{"id": "20300310-143200-272b43.4.0-7dfcbff3e7c00a", "route": "smtp 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:00.020000+00:00", "ended": "2030-03-10T14:32:00.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,'[]','[{"recipient": "Italy", "country": "Italy", "institution": "NWC", "level": "watch", "status": "in_effect", "arrival": null, "carried": false, "assumed": false}]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143205-12f283.1','20300310-143205-12f283',1,'gts','tcp://gts.centre.example:10040','2030-03-10 14:32:05.000000','2030-03-10 15:32:05.000000','','',NULL,NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:32:05.100000',NULL,'[{"id": "20300310-143205-12f283.1.0-7dfcbff3e7c00a", "route": "gateway", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:05+00:00", "ended": "2030-03-10T14:32:05.100000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'tcp://gts.centre.example:10040',NULL,0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143205-12f283.2','20300310-143205-12f283',2,'fax','+12025550111','2030-03-10 14:32:05.000000','2030-03-10 15:32:05.000000','Greece','NWC','watch',NULL,1,1,'',1,'delivered',1,0,0,'','2030-03-10 14:33:20.000000',NULL,'[{"id": "20300310-143205-12f283.2.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:40+00:00", "ended": "2030-03-10T14:33:20+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143205-12f283.3','20300310-143205-12f283',3,'fax','+12025550112','2030-03-10 14:32:05.000000','2030-03-10 15:32:05.000000','Italy','NWC',NULL,NULL,2,1,'',1,'delivered',1,0,0,'','2030-03-10 14:34:00.000000',NULL,'[{"id": "20300310-143205-12f283.3.0-7dfcbff3e7c00a", "route": "line 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:33:20+00:00", "ended": "2030-03-10T14:34:00+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Italy',NULL,0,'[]','[]',0,0,NULL);
INSERT INTO "deliveries" VALUES('20300310-143205-12f283.4','20300310-143205-12f283',4,'email','duty@agency.example','2030-03-10 14:32:05.000000','2030-03-10 15:32:05.000000','Greece','NWC','watch',NULL,0,0,'',1,'delivered',1,0,0,'','2030-03-10 14:32:05.120000',NULL,'[{"id": "20300310-143205-12f283.4.0-7dfcbff3e7c00a", "route": "smtp 1", "host": "test", "run": "7dfcbff3e7c00a", "started": "2030-03-10T14:32:05.020000+00:00", "ended": "2030-03-10T14:32:05.120000+00:00", "outcome": "accepted", "detail": "accepted", "facts": {}}]',2,'Greece','in_effect',0,'[]','[{"recipient": "Italy", "country": "Italy", "institution": "NWC", "level": null, "status": null, "arrival": null, "carried": false, "assumed": false}]',0,0,NULL);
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
INSERT INTO "events" VALUES('9cd8502c1e1e879d34950f1b','2027-01-02 10:03:29.866748','ack','duty','20300310-143000-ba53d2',NULL,'{"country": "Greece", "institution": "NWC", "institutions": ["NWC"], "addresses": ["+12025550111", "duty@agency.example"], "ts2": "2030-03-10T14:32:00.000Z", "at": "2030-03-10T14:32:00.000Z", "by": "duty", "note": "by telephone"}',NULL);
INSERT INTO "events" VALUES('44b4f700f97ee4ba4b4aad97','2027-01-02 10:03:29.871455','ack','duty','20300310-143000-ba53d2',NULL,'{"country": "Italy", "institution": "NWC", "institutions": ["NWC"], "addresses": ["+12025550112", "duty@agency.example"], "ts2": "2030-03-10T14:32:00.000Z", "at": "2030-03-10T14:32:00.000Z", "by": "duty", "note": "by telephone"}',NULL);
INSERT INTO "events" VALUES('e258033b98ed4be8d40d4324','2027-01-02 10:03:29.875633','ack_undone','duty','20300310-143000-ba53d2',NULL,'{"country": "Italy", "institution": "NWC", "institutions": ["NWC"], "addresses": ["+12025550112", "duty@agency.example"], "ts2": null, "at": "2030-03-10T14:32:00.000Z", "by": "duty", "note": ""}',NULL);
INSERT INTO "events" VALUES('103c65f019b6366d34f356f7','2027-01-02 10:03:29.897579','cancel','duty','20300310-143200-272b43',NULL,'{"deliveries": 1, "detail": "withdrawn by 20300310-143205-12f283"}',NULL);
INSERT INTO "events" VALUES('b139c9903c71bc027ba8bb43','2027-01-02 10:03:29.897680','retract','duty','20300310-143200-272b43',NULL,'{"by": "20300310-143205-12f283"}',NULL);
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
INSERT INTO "own" VALUES('node','"8e1977040113"');
INSERT INTO "own" VALUES('routes','[{"channel": "gts", "name": "gateway", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.747Z", "slots": 1, "busy": 0}, {"channel": "fax", "name": "line 1", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.748Z", "slots": 1, "busy": 0}, {"channel": "email", "name": "smtp 1", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.748Z", "slots": 4, "busy": 0}, {"channel": "email", "name": "smtp 2", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.748Z", "slots": 4, "busy": 0}, {"channel": "sms", "name": "sms", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.748Z", "slots": 4, "busy": 0}, {"channel": "pager", "name": "pager", "up": true, "detail": "ready", "since": "2027-01-02T10:03:29.654Z", "probed": "2027-01-02T10:03:29.748Z", "slots": 1, "busy": 0}]');
INSERT INTO "own" VALUES('roster','""');
CREATE TABLE status_events (
	id TEXT NOT NULL, 
	entries TEXT NOT NULL, 
	PRIMARY KEY (id)
);
INSERT INTO "status_events" VALUES('e20300310-143000-ba53d2','20300310-143000-ba53d2 20300310-143120-08f45c 20300310-143200-272b43 20300310-143205-12f283');
CREATE TABLE statuses (
	id TEXT NOT NULL, 
	recipient TEXT NOT NULL, 
	channel TEXT NOT NULL, 
	address TEXT NOT NULL, 
	country TEXT NOT NULL, 
	institution TEXT NOT NULL, 
	history TEXT NOT NULL, 
	acks TEXT NOT NULL, 
	PRIMARY KEY (id)
)
 WITHOUT ROWID

;
INSERT INTO "statuses" VALUES('e20300310-143000-ba53d2|email|duty@agency.example|Greece','Greece','email','duty@agency.example','Greece','NWC','53001313','["2030-03-10T14:32:00+00:00", "duty", "operator"]');
INSERT INTO "statuses" VALUES('e20300310-143000-ba53d2|email|duty@agency.example|Italy','Italy','email','duty@agency.example','Italy','NWC','1b00131b','');
INSERT INTO "statuses" VALUES('e20300310-143000-ba53d2|fax|+12025550111|Greece','Greece','fax','+12025550111','Greece','NWC','53009713','["2030-03-10T14:32:00+00:00", "duty", "operator"]');
INSERT INTO "statuses" VALUES('e20300310-143000-ba53d2|fax|+12025550112|Italy','Italy','fax','+12025550112','Italy','NWC','1b1b131b','');
INSERT INTO "statuses" VALUES('e20300310-143000-ba53d2|gts|tcp://gts.centre.example:10040|tcp://gts.centre.example:10040','tcp://gts.centre.example:10040','gts','tcp://gts.centre.example:10040','','','1b001b1b','');
CREATE INDEX ix_bulletins_accepted_at ON bulletins (accepted_at);
CREATE INDEX ix_bulletins_serial ON bulletins (serial);
CREATE INDEX ix_bulletins_fingerprint ON bulletins (fingerprint);
CREATE INDEX ix_bulletins_key ON bulletins ("key");
CREATE INDEX ix_bulletins_event_id ON bulletins (event_id);
CREATE INDEX ix_bulletins_digest ON bulletins (digest);
CREATE INDEX ix_bulletins_revision ON bulletins (revision);
CREATE INDEX ix_bulletins_series ON bulletins (series);
CREATE INDEX ix_bulletins_retracts ON bulletins (retracts);
CREATE INDEX ix_bulletins_event ON bulletins (event);
CREATE INDEX ix_bulletins_gts_heading ON bulletins (gts_heading);
CREATE INDEX ix_deliveries_open ON deliveries (bulletin) WHERE state IN ('queued', 'sending');
CREATE INDEX ix_deliveries_bulletin ON deliveries (bulletin);
CREATE INDEX ix_deliveries_revision ON deliveries (revision);
CREATE INDEX ix_events_revision ON events (revision);
CREATE INDEX ix_events_kind ON events (kind);
CREATE INDEX ix_events_at ON events (at);
CREATE INDEX ix_events_bulletin ON events (bulletin);
CREATE INDEX ix_arrivals_at ON arrivals (at);
CREATE INDEX ix_arrivals_state ON arrivals (state);
CREATE INDEX ix_arrivals_bulletin ON arrivals (bulletin);
CREATE INDEX ix_arrivals_revision ON arrivals (revision);
CREATE INDEX ix_arrivals_fingerprint ON arrivals (fingerprint);
CREATE INDEX ix_marks_revision ON marks (revision);
COMMIT;
