"""A column's name to the meanings of its words, however they are joined or abbreviated."""

import functools
import re
import unicodedata

# NEMSIS elements, of versions 3 and 2, and the plain names that they stand for.
_NEMSIS_NAMES = {
    "etimes01 e0502": "psap call time",
    "etimes02 e0503": "dispatch notified time",
    "etimes03 e0504": "unit dispatched time",
    "etimes04": "acknowledged time",
    "etimes05 e0505": "enroute time",
    "etimes06 e0506": "arrived scene time",
    "etimes07 e0507": "arrived patient time",
    "etimes08 etimes12 e0508": "transfer time",
    "etimes09 e0509": "left scene time",
    "etimes10": "landing area time",
    "etimes11 e0510": "arrived destination time",
    "etimes13 e0511": "available time",
    "etimes14 e0512": "cancelled time",
    "etimes15 e0513": "arrived home time",
    "etimes16": "completed time",
    "etimes17": "staging time",
    "esituation01 e0501": "onset time",
    "eresponse03 e0202": "incident number",
    "eresponse04 e0203": "response number",
    "erecord01 e0101": "id",
    "eresponse13 e0211": "vehicle number",
    "eresponse14 e0212": "callsign",
    "eresponse05 e0204": "type",
    "eresponse17 e0215": "vehicle location",
    "escene11 e0810": "scene location",
    "edisposition09 e2008": "destination location",
    "edisposition01 e2001": "destination name",
    "edisposition02 e2002": "destination code",
    "edispatch05": "priority",
}
_BY_ELEMENT = {element: name for elements, name in _NEMSIS_NAMES.items() for element in elements.split()}
_ELEMENT = re.compile(r"(?<![a-z0-9])(e[a-z]+|e\d\d)[._ -]?(\d\d)(?!\d)")
_AXIS = re.compile(r"lat(?:itude)?|lon(?:g|gitude)?")

# The vocabulary of column names, by meaning. Its words are lower case and have no accents.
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

_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}

Words = frozenset[str]

UNKNOWN = "?"
"""Starts a word that is not in the vocabulary."""

_LONGEST_NAME = 200
_CAMEL_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_IDIOMS = {
    r"\bcall sign\b": "callsign",
    r"\bas of\b": "updated",
    r"\b(?:number|no|num) of\b": "count",
    r"\blocal (?=time|date)|(?<=time) local\b": " ",
    r"\bphone pick ?up\b": "received",
    r"\bdrop off\b": "dropoff",
    r"\bpick up\b": "pickup",
    r"\bclock start\b": "received",
    r"^ad ts$": "created time",
    r"^ds ts$": "dispatched time",
    r"^en ts$": "enroute time",
    r"^ar ts$": "arrived time",
}
# German control rooms name a time after the radio status that the crew sent.
_RADIO_STATUS = re.compile(r"(?i)(?:zeit[ _]?)?(?:status|fms)[ _-]?([13478])(?:[ _]?zeit)?")
_BY_STATUS = {"3": "enroute", "4": "scene", "7": "left scene", "8": "arrived hospital", "1": "available"}
# In a compound, a shorter word is too often there by chance.
_SHORT_PARTS = frozenset({"id", "no", "nr", "dt", "tm", "ts", "at", "on", "of", "to", "en", "in"})


@functools.lru_cache(maxsize=4096)
def words_of(name: str) -> Words:
    """Return the meanings in a name: {"received", "time"} for `RcvdDtTm` and `Eingangszeit` alike."""
    if status := _RADIO_STATUS.fullmatch(name):
        name = f"{_BY_STATUS[status[1]]} time"
    text = _CAMEL_JOINT.sub(
        " ", without_accents(_nemsis_name(name) or name[:_LONGEST_NAME].replace("°", "o"))
    )
    text = " ".join(re.findall(r"[^\W\d_]+", text.replace("#", " number ").casefold()))
    for idiom, plain in _IDIOMS.items():
        text = re.sub(idiom, plain, text)
    return frozenset(meaning for token in text.split() for meaning in _meanings(token) if meaning)


def known(words: Words) -> Words:
    """Return the meanings from `words_of` that are in the vocabulary."""
    return frozenset(word for word in words if not word.startswith(UNKNOWN))


def without_accents(text: str) -> str:
    """Return text with é as e."""
    parts = unicodedata.normalize("NFKD", text)
    return unicodedata.normalize("NFC", "".join(part for part in parts if not unicodedata.combining(part)))


def _nemsis_name(name: str) -> str | None:
    """Return the plain name of a column whose name holds an element's number, such as eTimes.06."""
    for match in _ELEMENT.finditer(name.lower()):
        if plain := _BY_ELEMENT.get(match[1] + match[2]):
            # Exports often split a GPS location into two columns.
            axis = _AXIS.search(name.lower()) if plain.endswith("location") else None
            return f"{plain} {axis[0]}" if axis else plain
    return None


def _meanings(token: str) -> list[str]:
    if parts := _split(token):
        return [_MEANINGS[part] for part in parts]
    # Chinese, Japanese and Korean put no spaces between words.
    inside = [meaning for word, meaning in _MEANINGS.items() if word >= "\u3000" and word in token]
    return inside or [UNKNOWN + token]


@functools.lru_cache(maxsize=4096)
def _split(token: str) -> tuple[str, ...]:
    """Return the words that make up the whole token, or none."""
    if token in _MEANINGS:
        return (token,)
    for end in range(len(token) - 1, 0, -1):
        head, rest = token[:end], token[end:]
        if head in _MEANINGS and _may_join(head, rest):
            # German joins words with an s.
            tail = _split(rest) or (_split(rest[1:]) if rest[0] == "s" else ())
            if tail and _may_join(tail[0], head):
                return (head, *tail)
    return ()


def _may_join(word: str, neighbour: str) -> bool:
    is_axis = word in ("x", "y") and _MEANINGS.get(neighbour) == "point"
    return len(word) > 2 or word in _SHORT_PARTS or is_axis or not word.isascii()
