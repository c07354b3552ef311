-- A dump of a console's store in format 1. Never change it.
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE alarms (
    key INTEGER PRIMARY KEY,
    device TEXT NOT NULL, id TEXT NOT NULL, since TEXT NOT NULL,
    began REAL, ended REAL,                 -- one that neither stands nor has ended is a note, or its end was missed
    standing INTEGER NOT NULL DEFAULT 0,
    kind TEXT, cause TEXT, first_text TEXT,
    tags TEXT,                              -- every tag that it has named, one to a line
    calls INTEGER,
    seq INTEGER, event TEXT, severity TEXT, text TEXT, acknowledged INTEGER, settled INTEGER, shelved_until REAL,
    UNIQUE (device, id, since)
);
INSERT INTO "alarms" VALUES(1,'line1','line1-7','2024-03-06T12:00:00+00:00',1709726400.0,NULL,1,'process','process','FIT401 is 1.756 m³/h, expected 1.427 m³/h.','FIT401',1,8,'acknowledged','high','FIT401 is 1.756 m³/h, expected 1.427 m³/h.',1,0,NULL);
CREATE TABLE devices (
    name TEXT PRIMARY KEY,
    health TEXT,                            -- JSON, as of its latest change that was worth a write
    interval REAL,                          -- seconds between its health messages
    down_since REAL,
    reported INTEGER NOT NULL DEFAULT 0,    -- whether people were told that it is down
    retired INTEGER NOT NULL DEFAULT 0,
    state_seq INTEGER NOT NULL DEFAULT 0
);
INSERT INTO "devices" VALUES('line1','{"up": false, "farewell": false, "mode": "watching", "model": "d4986b703df4", "uptime": 1.0, "ram": 25165824.0, "flash": 3145728.0, "commands": true, "problems": []}',NULL,1.79774617368821215627e+09,1,0,8);
CREATE TABLE events (
    alarm INTEGER NOT NULL REFERENCES alarms ON DELETE CASCADE,
    seq INTEGER NOT NULL, event TEXT NOT NULL, time REAL NOT NULL, severity TEXT NOT NULL, text TEXT NOT NULL,
    readings TEXT NOT NULL,                 -- JSON: name, unit, value, expected and share of each tag
    tag TEXT,                               -- the worst
    call INTEGER NOT NULL, acknowledged INTEGER NOT NULL, settled INTEGER NOT NULL, shelved_until REAL, by TEXT,
    stamp TEXT NOT NULL,                    -- its time as written
    era INTEGER NOT NULL,                   -- rises when seq goes back, as after a restart on a read-only disk
    in_turn INTEGER NOT NULL,               -- it came on the alarm topic, which keeps order, and not only in the state
    PRIMARY KEY (alarm, era, seq, event, stamp)
) WITHOUT ROWID;
INSERT INTO "events" VALUES(1,7,'raised',1709726400.0,'high','FIT401 is 1.756 m³/h, expected 1.427 m³/h.','[["FIT401", "m\u00b3/h", 1.756, 1.427, 0.82]]','FIT401',1,0,0,NULL,'','2024-03-06T12:00:00+00:00',0,1);
INSERT INTO "events" VALUES(1,8,'acknowledged',1709726400.0,'high','FIT401 is 1.756 m³/h, expected 1.427 m³/h.','[["FIT401", "m\u00b3/h", 1.756, 1.427, 0.82]]','FIT401',0,1,0,NULL,'night shift','2024-03-06T12:00:00+00:00',0,1);
CREATE TABLE messages (key INTEGER PRIMARY KEY, title TEXT NOT NULL, body TEXT NOT NULL, alarm INTEGER);
INSERT INTO "messages" VALUES(1,'Alarm on line1: FIT401','6 Mar 2024 12:00: FIT401 is 1.756 m³/h, expected 1.427 m³/h.',1);
INSERT INTO "messages" VALUES(2,'line1 is down','20 Dec 05:56: connection lost. No alarm can come from it until it is back.',NULL);
CREATE TABLE recipients (name TEXT PRIMARY KEY, sent INTEGER NOT NULL);
INSERT INTO "recipients" VALUES('phone',1);
CREATE TABLE secrets (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE trends (
    key INTEGER PRIMARY KEY,
    alarm INTEGER NOT NULL REFERENCES alarms ON DELETE CASCADE,
    seq INTEGER NOT NULL,
    content BLOB NOT NULL,                  -- JSON, deflated: the times, then name, unit, actual, expected of each tag
    UNIQUE (alarm, seq)
);
INSERT INTO "trends" VALUES(1,1,7,X'789C8B8E363437B034373233B634D033D05180F24C0C80BC581D85E8682537CF10130343251D05A5DC985203832463FD0C2027DA50CF04A85ACFC4C0341695070400274F1311');
CREATE INDEX alarms_by_time ON alarms (began);
CREATE INDEX standing_alarms ON alarms (device) WHERE standing;
CREATE INDEX calls_by_time ON events (time, tag) WHERE call;
COMMIT;
