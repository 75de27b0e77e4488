"""The words that column names are made of, by meaning. They are lower case and without accents."""

_WORDS = {
    # Kinds of value
    "date": "date dt datum fecha data dato day dia jour tag tarih pvm 日期 日付 дата",
    "time": "time tm hour zeit uhrzeit heure hora horario ora orario tijd tid czas godzina cas saat aika "
    "datetime dttm dtm dtg ts timestamp stamp zeitpunkt zeitstempel horodatage tijdstip tidpunkt "
    "tidspunkt epoch unix when 时间 時間 時刻 日時 일시 시각 время",
    "utc": "utc gmt zulu",
    "number": "id number num no nbr nr nummer numero numer cislo ref reference key identifier identifiant "
    "uid uuid guid folio code codigo codice kennung 编号 番号 номер",
    "name": "name nom nombre nome naam namn navn nazwa bezeichnung label title 名称 название",
    "type": "type typ tipo kind nature group class art description desc problem complaint 类型",
    "category": "category cat kategorie categoria categorie",
    "count": "count total units calls vehicles alarms sequence seq qty anzahl",
    "duration": "seconds secs minutes mins duration elapsed interval delay dauer duree duracion",
    "priority": "priority prio pri prty severity acuity urgency triage determinant prioritat prioritaet "
    "dringlichkeit priorite urgence gravite prioridad gravedad prioridade priorita gravita prioriteit "
    "urgentie prioritet hastegrad priorytet 优先级 приоритет",
    "status": "status state estado etat statut stato occupied 状态",
    "speed": "speed spd velocity geschwindigkeit vitesse velocidad velocidade snelheid 速度",
    "kmh": "kmh kph kmph km",
    "heading": "heading bearing course azimuth hdg kurs rumbo 方向",
    # Places
    "lon": "lon long lng longitude longitud longitudine laengengrad langengrad laenge lange lengtegraad "
    "lengdegrad dlugosc boylam 经度 經度 経度 경도 долгота",
    "lat": "lat latitude latitud latitudine breitengrad breite breedtegraad breddegrad szerokosc enlem "
    "纬度 緯度 위도 широта",
    "x": "x easting eastings east rechtswert ostwert ost este",
    "y": "y northing northings north hochwert nordwert nord norte",
    "point": "point geometry geom wkt shape coord coords coordinate coordinates koordinate koordinaten "
    "coordonnees coordenada coordenadas location loc position pos geo map gps wgs dd deg decimal",
    "scene": "scene onscene site pickup einsatzort ort lieu lieux place lugar escena local luogo posto "
    "plaatse plats 现场 現場 현장",
    "hospital": "hospital hosp destination dest facility dropoff receiving krankenhaus klinik ziel zielort "
    "hopital destino ospedale destinazione ziekenhuis bestemming sjukhus sykehus szpital 医院 病院 병원",
    "station": "station stn base post quarters depot home residence wache standort caserne estacion "
    "postazione standplaats 站",
    # Who and what
    "call": "call notruf anruf appel llamada chamada chiamata oproep melding samtal anrop zgloszenia "
    "zgloszenie aviso 呼叫 呼救 вызова вызов",
    "incident": "incident inc inci incid event cad case job mission run emergency einsatz intervention "
    "affaire incidente evento servicio ocorrencia intervento missione inzet rit arende uppdrag oppdrag "
    "hendelse zdarzenia 事件 事案",
    "unit": "unit unid vehicle veh ambulance amb callsign apparatus resource medic truck car fahrzeug "
    "fzg rettungsmittel einsatzmittel funkrufname vehicule engin unidad vehiculo ambulancia recurso viatura "
    "veiculo mezzo ambulanza voertuig eenheid wagen fordon enhet pojazd zespol 车辆 車両",
    "device": "device avl tracker imei asset plate taxi cab radio 车牌",
    "trip": "trip track trace",
    "patient": "patient pt paciente paziente",
    "row": "row rowid index idx object objectid oid fid line unnamed record",
    "phone": "phone tel caller taker",
    "area": "zip zipcode postcode postal district ward borough beat box zone area tract block grid centroid "
    "city county agency",
    # Events
    "received": "received receive receipt recv recvd rcvd rcv rec psap ring answered eingang annahme recu "
    "reception recepcion recibida recibido recebida ricezione ontvangen aanname mottaget mottatt "
    "przyjecia 接警 受理 覚知 入電 신고 접수",
    "alarm": "alarm alm alarme alarma allarme larm",
    "created": "created create creation entry entered reported opened open start logged meldung registro",
    "dispatched": "dispatch dispatched disp assigned assign assignment allocated allocation alerted paged "
    "toned alarmierung alarmiert disposition engagement declenchement despacho asignacion activacion "
    "invio alarmering opdracht utlarmning 派车 指令",
    "notified": "notified notification",
    "enroute": "enroute enrt enr route responding mobile mobilised mobilized activation rolling ausgerueckt "
    "ausgeruckt ausruecken ausrucken ausrueck ausruck uitruk 出车 出動 出場 출동",
    "response": "response resp",
    "arrived": "arrived arrival arrive arriving arr arrv arv ankunft eintreffen eintreff eingetroffen "
    "arrivee llegada chegada arrivo aankomst framme ankomst przyjazdu 到达 到着 도착",
    "left": "left leave leaving depart departed departure abfahrt salida saida partenza vertrek wyjazdu 离开",
    "transport": "transport transporting transported convey conveying traslado trasporto",
    "to": "to for",
    "available": "available avail service inservice free frei einsatzbereit disponible disponivel "
    "disponibile libre vrij beschikbaar klar ledig",
    "cleared": "clear cleared clr",
    "closed": "closed close complete completed end ended finish finished ende fin fim fine cierre einde",
    "recorded": "recorded fix",
    "final": "final",
    "initial": "initial original orig",
    "aside": "updated update modified edited loaded inserted imported exported extract server birth dob "
    "watch shift onset symptom cancel cancelled canceled staged staging transfer handover acknowledged "
    "controlled last",
    # Words that add nothing
    "": "of the was from and at on in by en de del du des la le da do di der am van ter sur sul s "
    "ems first master unique level sign back m value",
}

MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
